"""A generated FastAPI, SQLAlchemy and pandas service, with five routes for each feature."""

from string import Template

PROBE = "/f3/mark"
LEAF = "store/f3/reports.py"  # one router imports it
ROOT = "store/config.py"  # nearly everything depends on it

_SHARED = {
    "store/__init__.py": "",
    ROOT: 'DATABASE = "sqlite://"\nMARK = "v0"\n',
    "store/database.py": """
        import sqlalchemy.orm
        from store import config

        engine = sqlalchemy.create_engine(config.DATABASE)

        class Table(sqlalchemy.orm.DeclarativeBase): ...

        def open_session():
            with sqlalchemy.orm.Session(engine) as opened:
                yield opened
    """,
}
_FEATURE = {
    "__init__.py": "",
    "records.py": """
        import pydantic
        from sqlalchemy import orm
        from store.database import Table

        class Product$n(Table):
            __tablename__ = "products_$n"
            number: orm.Mapped[int] = orm.mapped_column(primary_key=True)
            title: orm.Mapped[str]
            weight: orm.Mapped[float]

        class Offer$n(pydantic.BaseModel):
            title: str
            weight: float = 1
            labels: list[str] = []

        class Listing$n(Offer$n):
            number: int
    """,
    "reports.py": """
        import pandas
        import sqlalchemy
        from .records import Product$n

        def mark():
            return "v0"

        def products(database):
            return list(database.scalars(sqlalchemy.select(Product$n)))

        def mean_weight(database):
            return pandas.Series([each.weight for each in products(database)]).mean()
    """,
    "api.py": """
        import fastapi
        from store import config
        from store.database import open_session
        from . import reports
        from .records import Listing$n, Offer$n, Product$n

        api = fastapi.APIRouter(prefix="/f$n")

        @api.get("/mark")
        def marks() -> list[str]:
            return [reports.mark(), config.MARK]

        @api.get("/weight")
        def weight(database=fastapi.Depends(open_session)) -> float:
            return reports.mean_weight(database)

        @api.get("/", response_model=list[Listing$n])
        def everything(database=fastapi.Depends(open_session)):
            return reports.products(database)

        @api.post("/", response_model=Listing$n)
        def add(offer: Offer$n, database=fastapi.Depends(open_session)):
            database.add(product := Product$n(title=offer.title, weight=offer.weight))
            database.commit()
            return product

        @api.get("/{number}", response_model=Listing$n)
        def one(number: int, database=fastapi.Depends(open_session)):
            return database.get(Product$n, number)
    """,
}


def shop(features):
    """The files, by path. The application is main:app."""
    numbers = range(features)
    main = [
        "import fastapi",
        *(f"from store.f{n}.api import api as api{n}" for n in numbers),
        "app = fastapi.FastAPI()",
        *(f"app.include_router(api{n})" for n in numbers),
    ]
    return {**_SHARED, "main.py": "\n".join(main)} | {
        f"store/f{n}/{name}": Template(text).substitute(n=n)
        for n in numbers
        for name, text in _FEATURE.items()
    }

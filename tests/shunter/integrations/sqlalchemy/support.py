"""A database for the tests. PYTEST_DONT_REWRITE, since it is imported before it is a plugin."""

import contextlib

import pytest
from sqlalchemy import JSON, ForeignKey, create_engine, event, select
from sqlalchemy.ext.asyncio import create_async_engine
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column, relationship


class Base(DeclarativeBase):
    pass


class Train(Base):
    __tablename__ = "trains"
    id: Mapped[int] = mapped_column(primary_key=True)
    name: Mapped[str]
    stops: Mapped[list] = mapped_column(JSON, default=list)
    wagons: Mapped[list["Wagon"]] = relationship()


class Wagon(Base):
    __tablename__ = "wagons"
    id: Mapped[int] = mapped_column(primary_key=True)
    train_id: Mapped[int] = mapped_column(ForeignKey("trains.id"))


NAMES = select(Train.name).order_by(Train.id)


class Yard:
    """A database with the trains "mail" and "night", and a log of the SELECTs sent to it."""

    def __init__(self, url, async_url):
        self._url, self._async_url = url, async_url
        self._engines = []
        self.selects = []
        self.outsider = create_engine(url)
        Base.metadata.create_all(self.outsider)
        with Session(self.outsider) as session, session.begin():
            session.add(Train(name="mail", stops=["Crewe"], wagons=[Wagon(), Wagon()]))
            session.add(Train(name="night"))

    def engine(self, **options):
        self._engines.append(self._logged(create_engine(self._url, **options)))
        return self._engines[-1]

    def async_engine(self, **options):
        engine = create_async_engine(self._async_url, **options)
        self._logged(engine.sync_engine)
        return engine

    def _logged(self, engine):
        @event.listens_for(engine, "before_cursor_execute")
        def log(connection, cursor, sql, *_):
            if sql.startswith("SELECT"):
                self.selects.append(sql)

        return engine

    def committed_names(self):
        with self.outsider.connect() as connection:
            return connection.scalars(NAMES).all()

    def write_unseen(self, sql):
        """Commit with the driver alone. To SQLAlchemy that is like another process's write."""
        dialect = self.outsider.dialect
        args, options = dialect.create_connect_args(self.outsider.url)
        with contextlib.closing(dialect.connect(*args, **options)) as connection:
            connection.execute(sql)
            connection.commit()

    def close(self):
        for engine in (self.outsider, *self._engines):
            engine.dispose()


@pytest.fixture(params=["sqlite", "postgresql"])
def yard(request, tmp_path):
    if request.param == "sqlite":
        made = Yard(f"sqlite:///{tmp_path}/yard.db", f"sqlite+aiosqlite:///{tmp_path}/yard.db")
    else:
        database = request.getfixturevalue("postgres")
        made = Yard(database.url(), database.url("asyncpg"))
    yield made
    made.close()

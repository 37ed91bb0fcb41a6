"""Applications that were not written with us in mind."""

from pathlib import Path

import pytest

from tests.shunter.cold_start import reloads


def test_a_new_django_site_and_its_admin_reload(project):
    assert project.start("django-admin", "startproject", "site1", ".").process.wait() == 0
    server = project.serve("--reload", app="site1.asgi:application")
    assert "Django administration" in server.get("/admin/login/").text
    urls = (project.root / "site1/urls.py").read_text()
    for title in ("First title", "Second title"):
        project.write({"site1/urls.py": f"{urls}\nadmin.site.site_header = {title!r}\n"})
        assert title in server.get("/admin/login/").text
    settings = (project.root / "site1/settings.py").read_text()
    project.write(
        {"site1/settings.py": settings.replace("'en-us'", "'de'").replace('"en-us"', '"de"')}
    )
    assert "Anmelden" in server.get("/admin/login/").text
    assert len(reloads(server)) == 3
    project.write({"site1/urls.py": "urlpatterns = ["})
    assert "site1/urls.py, line 1" in server.get("/admin/login/").text


def test_datasette_reloads_a_local_plugin(project):
    plugin = """
        from datasette import hookimpl

        @hookimpl
        def prepare_connection(conn):
            conn.create_function("word", 0, lambda: "v0")
    """
    main = "from datasette.app import Datasette\napp = Datasette(plugins_dir='plugins').app()"
    project.write({"main.py": main, "plugins/word.py": plugin})
    server = project.serve("--reload")
    query = "/_memory.json?_shape=arrayfirst&sql=select+word()"
    for version in ("v0", "v1", "v2"):
        if version != "v0":
            project.write({"plugins/word.py": plugin.replace("v0", version)})
        assert server.get(query).json() == [version]
    project.write({"plugins/other.py": plugin.replace('"word"', '"other"')})
    assert server.get(query.replace("word", "other")).json() == ["v0"]


@pytest.mark.parametrize(("flags", "way"), [((), "resumed"), (("--keep-state",), "unloaded")])
def test_fastapi_routers_and_models_reload(project, flags, way):
    routes = """
        from typing import Annotated
        from fastapi import APIRouter, Depends, Query
        from pydantic import BaseModel
        from database import connection

        router = APIRouter()

        class Reply(BaseModel):
            v0: int

        @router.get("/")
        def home(n: Annotated[int, Query(gt=0)] = 1, db: str = Depends(connection)) -> Reply:
            return Reply(v0=n)
    """
    database = """
        from collections.abc import Iterator
        from sqlalchemy import create_engine, text
        engine = create_engine("sqlite:///data.sqlite3")
        def connection() -> Iterator[object]:
            with engine.connect() as made:
                yield made.execute(text("select 1"))
    """
    main = "import fastapi, routes\napp = fastapi.FastAPI()\napp.include_router(routes.router)"
    project.write({"main.py": main, "routes.py": routes, "database.py": database})
    server = project.serve("--reload", *flags)
    assert server.get().json() == {"v0": 1}
    for version in ("v1", "v2"):
        project.write({"routes.py": routes.replace("v0", version)})
        assert server.get().json() == {version: 1}
        assert version in server.get("/openapi.json").text
    assert [f" ms: {way}" in line for line in reloads(server)] == [True, True]


@pytest.mark.parametrize("mode", ["--reload", "--workers=2"])
def test_the_demo_is_served_from_the_checkout_itself(project, mode):
    checkout = Path(__file__).parents[3]
    env = {"DEMO_DATABASE": str(project.root / "notes.sqlite3")}
    server = project.serve(mode, "--app-dir", checkout, app="demo_app.main:app", env=env)
    assert server.get().status == 200

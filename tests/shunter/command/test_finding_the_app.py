"""With no APP, or with a path, the command finds the app and says which."""

import os
import sys
from pathlib import Path
from types import ModuleType

import pytest
from fastapi import FastAPI
from starlette.middleware.cors import CORSMiddleware

from shunter._app.importing import docs_path_of, import_app
from shunter._command.app_search import search_app
from shunter._command.options import make_settings
from shunter._errors import OptionError
from tests.support import free_port

MANAGE = 'import os\nos.environ.setdefault("DJANGO_SETTINGS_MODULE", "site1.settings.dev")'
DJANGO = {"manage.py": MANAGE, "site1/__init__.py": "", "site1/settings/dev.py": ""}
ENTRYPOINT = '[tool.fastapi]\nentrypoint = "shop.web:site"'
UV_PACKAGE = {"src/my_app/__init__.py": 'def main() -> None:\n    print("Hello from my-app!")'}
SPLIT_SETTINGS = {
    "site1/settings/dev.py": "from .base import *",
    "site1/settings/base.py": "ASGI_APPLICATION = 'site1.routing.router'",
}


@pytest.fixture
def inside(project, monkeypatch):
    monkeypatch.chdir(project.root)
    monkeypatch.delenv("DJANGO_SETTINGS_MODULE", raising=False)
    return project


@pytest.mark.parametrize(
    ("files", "path", "app", "folder"),
    [
        ({"main.py": "", "app.py": "", "pyproject.toml": "[tool.ruff]"}, None, "main", "."),
        ({"main.py": "", "pyproject.toml": ENTRYPOINT}, None, "shop.web:site", "."),
        ({"main.py": "", "pyproject.toml": ENTRYPOINT}, "main.py", "main", "."),
        ({"pyproject.toml": ENTRYPOINT.encode("utf-16")}, None, "shop.web:site", "."),
        ({"pyproject.toml": ENTRYPOINT.replace("\n", "\r").encode()}, None, "shop.web:site", "."),
        ({"app/api.py": ""}, None, "api", "app"),
        ({"app/main.py": "", "app/__init__.py": ""}, None, "app.main", "."),
        ({"src/a/__init__.py": "", "src/a/b/__init__.py": ""}, "src/a/b", "a.b", "src"),
        ({"backend/main.py": ""}, "backend", "main", "backend"),
        ({**DJANGO, "site1/asgi.py": "", "api.py": ""}, None, "site1.asgi:application", "."),
        ({**DJANGO, "site1/wsgi.py": ""}, "manage.py", "site1.wsgi:application", "."),
        ({**DJANGO, **SPLIT_SETTINGS, "site1/asgi.py": ""}, None, "site1.routing:router", "."),
        ({**DJANGO, "main.py": "import fastapi"}, None, "main", "."),
        ({**UV_PACKAGE, "src/my_app/main.py": "app = make()"}, None, "my_app.main", "src"),
        ({**UV_PACKAGE, "src/my_app/main.py": "", "main.py": ""}, None, "main", "."),
        ({"src/a/__init__.py": "from .web import app", "src/a/main.py": ""}, None, "a", "src"),
        ({**UV_PACKAGE, "src/web/__init__.py": "site = FastAPI()"}, None, "web", "src"),
        ({"src/main.py": ""}, None, "main", "src"),
        ({"src/shop/web.py": "", "pyproject.toml": ENTRYPOINT}, None, "shop.web:site", "src"),
    ],
)
def test_the_files_tell_where_the_app_is(inside, files, path, app, folder):
    inside.write(files)
    found = search_app(path, None)
    assert (found.app, Path(found.app_dir).resolve()) == (app, inside.root / folder)


@pytest.mark.parametrize(
    ("files", "path", "message"),
    [
        ({}, None, r"Tried .* pyproject.toml, main.py, .* app/api.py and manage.py"),
        (UV_PACKAGE, None, "Found no app in .* then src/ and the packages in it"),
        (
            {"src/a/__init__.py": "app = 1", "src/b/__init__.py": "", "src/b/api.py": ""},
            None,
            "Several packages may have the app: src/a/__init__.py, src/b/api.py",
        ),
        ({}, "main", "There is no file main. Give the app as module:attribute"),
        ({"main.txt": ""}, "main.txt", "main.txt is not a Python file"),
        ({"main.v2.py": ""}, "main.v2.py", "because of the dot in 'main.v2'"),
        ({"pyproject.toml": "[tool"}, None, "Cannot read pyproject.toml"),
        ({"pyproject.toml": "tool.fastapi.entrypoint = 'main'"}, None, "unlike 'main'"),
        ({"manage.py": ""}, None, "Set DJANGO_SETTINGS_MODULE"),
        ({"pyproject.toml": b"\n# Caf\xe9"}, None, "pyproject.toml: line 2 is not valid UTF-8"),
        ({"manage.py": MANAGE.encode("utf-16")}, None, "Cannot read manage.py: .* UTF-16"),
        ({"manage.py": f"{MANAGE}\n("}, None, "Cannot read manage.py: .*line 3"),
        (DJANGO, None, "Tried its ASGI_APPLICATION and WSGI_APPLICATION, and asgi.py"),
    ],
)
def test_a_search_that_fails_says_what_was_tried(inside, files, path, message):
    inside.write(files)
    with pytest.raises(OptionError, match=message):
        search_app(path, None)


def test_settings_that_cannot_be_read_are_named_beside_the_app_that_is_found_without_them(inside):
    inside.write({**DJANGO, "site1/asgi.py": "", "site1/settings/dev.py": "ASGI_APPLICATION = ("})
    found = search_app(None, None)
    assert found.app == "site1.asgi:application"
    assert "Cannot read site1/settings/dev.py: '(' was never closed" in found.log_message


async def plain(scope, receive, send): ...


@pytest.mark.parametrize(
    ("members", "chosen"),
    [
        ({"admin": FastAPI(), "api": FastAPI(), "app": FastAPI()}, "app"),
        ({"admin": FastAPI(), "api": FastAPI(), "app": plain}, "api"),
        ({"web": FastAPI(), "shop": FastAPI(), "app": os}, "shop"),
        ({"app": print, "application": plain}, "application"),
    ],
)
def test_the_objects_tell_which_is_the_app(monkeypatch, members, chosen):
    monkeypatch.setitem(sys.modules, "sought", ModuleType("sought"))
    vars(sys.modules["sought"]).update(members)
    assert import_app("sought") is members[chosen]


@pytest.mark.parametrize(
    ("path", "options", "before", "port", "after"),
    [
        ("main.py", {"reload": True}, None, 9001, "development"),
        ("main.py", {"reload": True, "port": 9002}, "staging", 9002, "staging"),
        ("main.py", {}, None, 9001, None),
        ("main:app", {"reload": True}, None, 8000, None),
        ("manage.py", {"reload": True}, None, 8000, None),
    ],
)
def test_only_an_app_found_as_fastapi_finds_it_gets_its_variables(
    inside, monkeypatch, path, options, before, port, after
):
    inside.write({**DJANGO, "site1/asgi.py": "", "main.py": ""})
    monkeypatch.setattr(
        os, "environ", {"PORT": "9001"} | ({"FASTAPI_ENV": before} if before else {})
    )
    settings = make_settings(path if ":" in path else search_app(path, None), options)
    assert (settings.uvicorn_options["port"], os.environ.get("FASTAPI_ENV")) == (port, after)


def test_a_wrong_port_variable_is_named(inside, monkeypatch):
    inside.write({"main.py": ""})
    monkeypatch.setenv("PORT", "http")
    with pytest.raises(OptionError, match=r"PORT must be a whole number .* not 'http'"):
        make_settings(search_app(None, None), {})


def test_the_app_tells_where_its_documentation_is():
    assert docs_path_of(CORSMiddleware(FastAPI(docs_url="/manual"))) == "/manual"
    for app in (FastAPI(docs_url=None), FastAPI(openapi_url=None), plain):
        assert docs_path_of(app) is None


def test_a_src_layout_starts_on_port_and_shows_its_addresses(project):
    source = """
        import os
        from fastapi import FastAPI
        app = FastAPI()
        app.get("/")(lambda: os.environ["FASTAPI_ENV"])
    """
    project.write({**UV_PACKAGE, "src/my_app/main.py": source})
    port = free_port()
    server = project.start("shunter", "--reload", "--workers=2", port=port, env={"PORT": str(port)})
    server.wait_until_listening()
    assert server.get().json() == "development"
    for address in (f"on {server.url} ", f"{server.url}/docs\n", f"{server.url}/debug/locks\n"):
        assert server.log.count(address) == 1


def serve(project, *arguments):
    port = free_port()
    server = project.start("shunter", *arguments, "--port", port, port=port)
    server.wait_until_listening()
    return server


def test_the_app_is_found_anew_at_each_reload_and_never_in_the_main_process(inside):
    source = """
        import os
        with open("importers", "a") as file:
            print(os.getpid(), file=file)

        async def app(scope, receive, send):
            await send({"type": "http.response.start", "status": 200})
            await send({"type": "http.response.body", "body": __name__.encode()})
    """
    inside.write({"app/__init__.py": "", "app/main.py": source})
    server = serve(inside, "--reload", "--lifespan", "off")
    assert server.get().text == "app.main"
    assert "Found app/main.py" in server.log
    assert server.log.count("Serving app.main:app") == 1
    inside.write({"app/main.py": source.replace("def app", "def other")})
    assert 'Found no app in module "app.main"' in server.get().text
    inside.write({"app/main.py": source.replace("def app", "def api")})
    assert server.get().text == "app.main"
    assert str(server.process.pid) not in (inside.root / "importers").read_text().split()


def test_a_wsgi_only_django_project_is_served_with_the_settings_of_manage_py(inside):
    settings = """
        from django.http import JsonResponse
        from django.urls import path
        SECRET_KEY, ALLOWED_HOSTS, ROOT_URLCONF = "key", ["*"], __name__
        urlpatterns = [path("", lambda request: JsonResponse({"settings": __name__}))]
    """
    wsgi = """
        import os
        from django.core.wsgi import get_wsgi_application
        os.environ.setdefault("DJANGO_SETTINGS_MODULE", "site1.settings.production")
        application = get_wsgi_application()
    """
    inside.write({**DJANGO, "site1/settings/dev.py": settings, "site1/wsgi.py": wsgi})
    server = serve(inside)
    assert server.get().json() == {"settings": "site1.settings.dev"}
    assert "Found site1.wsgi:application through manage.py" in server.log

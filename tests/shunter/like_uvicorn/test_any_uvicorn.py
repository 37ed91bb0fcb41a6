"""What must work with any uvicorn. `make test-lowest` runs this on the oldest dependencies too."""

import contextlib
import inspect
import signal
import tomllib
from pathlib import Path

import pytest
import uvicorn
from click.testing import CliRunner
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

from shunter._command.cli import main
from shunter._command.options import make_settings
from tests.support import eventually

MAIN = """
    import contextvars, os
    from fastapi import FastAPI, WebSocket
    from word import WORD

    app = FastAPI()
    mark = contextvars.ContextVar("mark", default="fresh")
    mark.set("from the import")

    @app.get("/")
    def about():
        return {"word": WORD, "name": os.environ["NAME"], "mark": mark.get(), "pid": os.getpid()}

    @app.websocket("/")
    async def echo(socket: WebSocket):
        await socket.accept()
        async for text in socket.iter_text():
            await socket.send_text(text)
"""
FILES = {"main.py": MAIN, "word.py": "WORD = 'v0'", ".env": "NAME=shop"}
KEYWORDS = inspect.signature(uvicorn.Config).parameters


@contextlib.contextmanager
def websocket_that_is_told_to_come_back(server):
    with connect(f"ws://127.0.0.1:{server.port}/", proxy=None) as socket:
        socket.send("hello")
        assert socket.recv(30) == "hello"
        yield
        with pytest.raises(ConnectionClosed) as closed:
            socket.recv(30)
        assert closed.value.rcvd.code == 1012


def test_development_reloads_and_shows_its_pages(project):
    project.write(FILES)
    server = project.serve("--reload", "--env-file", ".env", "--header", "A:b:c")
    reply = server.get()
    assert (reply.json()["word"], reply.json()["name"], reply.headers["a"]) == ("v0", "shop", "b:c")
    with websocket_that_is_told_to_come_back(server):
        project.write({"word.py": "WORD = 'v1'"})
    assert server.get().json()["word"] == "v1"
    assert "Traceback" not in server.log

    browser = {"Accept": "text/html"}
    assert "<html" in server.get("/debug/locks", browser).text
    project.write({"word.py": "WORD = 1 / 0"})
    assert "ZeroDivisionError" in server.get("/", browser).text
    server.stop()
    assert server.process.returncode == 0
    assert "never retrieved" not in server.log


def test_production_has_the_options_that_shunter_implements(project):
    project.write(FILES)
    server = project.serve(
        *("--env-file", ".env", "--reset-contextvars", "--readiness-path", "/ready"),
        *("--limit-max-requests", 30, "--limit-max-requests-jitter", 1),
        *("--timeout-lame-duck", 60, "--timeout-worker-healthcheck", 30),
    )
    first = server.get().json()
    assert (first["name"], first["mark"]) == ("shop", "fresh")
    with websocket_that_is_told_to_come_back(server):
        eventually(lambda: server.get().json()["pid"] != first["pid"])

    with contextlib.closing(server.connect()) as kept:
        kept.request("GET", "/")
        before = kept.getresponse()
        before.read()
        server.process.terminate()
        eventually(lambda: server.get("/ready").status == 503)
        kept.request("GET", "/")
        after = kept.getresponse()
    assert (before.headers["connection"], after.headers["connection"]) == (None, "close")
    assert after.status == 200
    server.process.send_signal(signal.SIGINT)
    assert server.process.wait(30) == 0
    assert "Traceback" not in server.log


@pytest.mark.parametrize(
    ("options", "arguments"),
    [
        ({"limit_connection_max_age": 9}, "--limit-connection-max-age 9"),
        ({"timeout_lame_duck": 9, "reload": True}, "--timeout-lame-duck 9 --reload"),
    ],
)
def test_an_option_is_refused_by_name_if_uvicorn_lacks_it(options, arguments):
    name = next(iter(options))
    if name in KEYWORDS:
        config = make_settings("main:app", options | {"log_config": None}).uvicorn_config("a:b")
        assert getattr(config, name) == 9
        return
    message = f"{arguments.split()[0]} .*needs a later uvicorn than the installed 0"
    with pytest.raises(ValueError, match=message):
        make_settings("main:app", options)
    result = CliRunner().invoke(main, ["main:app", *arguments.split()])
    assert result.exit_code == 2
    assert "needs a later uvicorn" in result.output


@pytest.mark.parametrize(
    ("part", "mode"),
    [
        ("config.LIFESPAN", []),
        ("lifespan.off.LifespanOff.shutdown", ["--reload"]),
        ("lifespan.on.LifespanOn.shutdown", []),
    ],
)
def test_a_uvicorn_that_lacks_a_part_is_named_at_the_start(project, part, mode):
    removal = f"import uvicorn.lifespan.on, uvicorn.lifespan.off\ndel uvicorn.{part}"
    project.write({"site/sitecustomize.py": removal, "main.py": "async def app(s, r, t): ..."})
    server = project.start("shunter", "main:app", "--port", 0, *mode, env={"PYTHONPATH": "site"})
    assert server.process.wait(30) == 3
    assert f"uvicorn {uvicorn.__version__}, which lacks uvicorn.{part}." in server.log
    assert "Traceback" not in server.log


def test_the_lowest_versions_that_are_tested_are_the_floors():
    about = tomllib.loads((Path(__file__).parents[3] / "pyproject.toml").read_text())["project"]
    floors = {each.replace("[standard]", "").replace(">=", "==") for each in about["dependencies"]}
    pins = {*about["optional-dependencies"]["lowest"]}
    assert not {each for each in floors if not {each, f"{each}.0"} & pins}

"""ReloadingApp under servers that are not ours."""

import contextlib
import re
from concurrent.futures import ThreadPoolExecutor

import pytest
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

from tests.shunter.reload_app import MAIN, MARK, slow_request, word
from tests.support import eventually, free_port

SERVERS = {
    "uvicorn": "uvicorn dev:app --port {port}",
    "hypercorn": "hypercorn dev:app --bind 127.0.0.1:{port}",
    "granian": "granian dev:app --port {port} --interface asgi",
}


def serve(project, name="uvicorn", **files):
    dev = "import shunter\napp = shunter.ReloadingApp('main:app')"
    project.write({"main.py": MAIN, "dev.py": dev, **word("v0")})
    project.write({f"{module}.py": text for module, text in files.items()})
    port = free_port()
    server = project.start(*SERVERS[name].format(port=port).split(), port=port)
    server.wait_until_listening()
    assert server.get().text == "v0"
    return server


@pytest.mark.parametrize("name", SERVERS)
def test_it_reloads_shows_errors_and_ends_lasting_work(project, name):
    server = serve(project, name)
    with (
        contextlib.closing(server.connect()) as stream,
        connect(f"ws://127.0.0.1:{server.port}/socket") as websocket,
    ):
        stream.request("GET", "/events")
        events = stream.getresponse()
        events.readline()
        project.write(word("v1"))
        assert server.get("/state").text == "v1"
        assert events.read() == b"\n"
        with pytest.raises(ConnectionClosed):
            websocket.recv()
        assert websocket.close_code == 1012
    project.write({"word.py": "WORD = ("})
    assert "SyntaxError" in server.get().text
    project.write(word("v2"))
    assert server.get().text == "v2"
    assert "Reloaded word.py" in server.log
    assert "restart" not in server.log


def test_a_call_of_reload_runs_every_module_again(project):
    route = """
        import shunter, starlette.responses, word
        print("imported", flush=True)
        async def app(scope, receive, send):
            if scope["type"] == "http":
                if scope["path"] == "/reload":
                    await shunter.reloader.areload()
                await starlette.responses.PlainTextResponse(word.WORD)(scope, receive, send)
    """
    server = serve(project, main=route)
    assert server.get("/reload").text == "v0"
    server.wait_for_log("unloaded everything because reload() was called")
    assert (server.get().text, server.log.count("imported")) == ("v0", 2)


def test_a_reload_waits_for_a_request_in_flight(project):
    server = serve(project)
    with slow_request(server) as finish, ThreadPoolExecutor(1) as pool:
        project.write(word("v1"))
        waiting = pool.submit(server.get)
        assert finish() == "v0 v0"
        assert waiting.result().text == "v1"


def test_a_module_that_another_has_written_to_goes_with_it(project):
    source = "import names\nnames.ALL.append(lambda: 'v0')\nWORD = ''.join(f() for f in names.ALL)"
    server = serve(project, names="ALL = []", word=source)
    project.write({"word.py": source.replace("v0", "v1")})
    assert server.get().text == "v1"
    assert "restart" not in server.log


def test_it_says_when_a_restart_is_needed(project):
    server = serve(project, word=word("v0", MARK)["word.py"])
    project.write(word("v1"))
    assert server.get().text == "v1"
    assert "A restart is needed" in server.log
    assert "word stored into os.environ" in server.log


def test_the_project_keeps_its_own_executor_module(project):
    server = serve(project, executor="WORD = 'v0'", word="from executor import WORD")
    project.write({"executor.py": "WORD = 'v1'"})
    assert server.get().text == "v1"


STUCK = """
    import asyncio, threading, shunter, word
    from starlette.applications import Starlette
    from starlette.responses import PlainTextResponse
    from starlette.routing import Route

    async def wait(request):
        print("stuck", flush=True)
        await asyncio.Event().wait()

    def block(request):
        print("stuck", flush=True)
        threading.Event().wait(60)

    async def resist(request):
        print("stuck", flush=True)
        while True:
            try:
                return PlainTextResponse(await request.body())
            except asyncio.CancelledError:
                pass

    async def home(request):
        return PlainTextResponse(word.WORD)

    routes = [Route(f"/{it.__name__}", it, methods=["POST"]) for it in (wait, block, resist)]
    app = Starlette(routes=[Route("/", home), *routes])
    app.add_middleware(shunter.DebugLocksMiddleware, path="/locks", token="secret")
"""
IMPATIENT = """
    import shunter
    from shunter._reloading import reloading_app
    reloading_app._PATIENCE_SECONDS = 0.5
    app = shunter.ReloadingApp("main:app")
"""


@contextlib.contextmanager
def stuck_request(server, path):
    with contextlib.closing(server.connect()) as connection:
        connection.request("POST", path, headers={"Content-Length": "1"})
        server.wait_for_log("stuck")
        yield connection


def test_it_answers_the_apps_locks_page_while_a_reload_waits_or_has_failed(project):
    server = serve(project, main=STUCK)
    project.write(word("v1"))
    assert server.get().text == "v1"
    with stuck_request(server, "/resist") as connection, ThreadPoolExecutor(1) as pool:
        project.write({"word.py": "WORD = ("})
        waiting = pool.submit(server.get)
        page = server.get("/locks").text
        assert ("POST /resist" in page, "generation 2" in page) == (True, True)
        connection.send(b".")
        assert waiting.result().status == 500
    stranger = {"Host": "shop.example"}
    assert server.get("/locks", stranger | {"Authorization": "Bearer secret"}).status == 200
    assert server.get("/locks", stranger).status == 500
    assert server.get("/debug/locks").status == 500


@pytest.mark.parametrize(("path", "line"), [("/wait", 9), ("/block", 13)])
def test_a_stuck_request_is_named_and_cancelled(project, path, line):
    server = serve(project, main=STUCK, dev=IMPATIENT)
    with stuck_request(server, path) as connection:
        project.write(word("v1"))
        assert server.get().text == "v1"
        assert connection.getresponse().status == 503
    assert re.search(rf"The reload is waiting for POST {path} at \S*main.py:{line}\.", server.log)


def test_a_request_that_cannot_be_cancelled_needs_a_restart_until_it_ends(project):
    server = serve(project, main=STUCK, dev=IMPATIENT)
    with stuck_request(server, "/resist") as connection:
        project.write(word("v1"))
        reply = server.get()
        assert (reply.status, "A restart is needed" in reply.text) == (500, True)
        assert "POST /resist" in reply.text
        connection.send(b".")
        eventually(lambda: server.get().text == "v1")


def test_it_watches_the_folder_that_the_app_was_found_in(project, tmp_path):
    dev = "import shunter\napp = shunter.ReloadingApp('main:app')"
    project.write({"main.py": MAIN, "dev.py": dev, **word("v0")})
    (elsewhere := tmp_path / "elsewhere").mkdir()
    flags = "--app-dir", project.root
    server = project.serve(*flags, app="dev:app", program="uvicorn", cwd=elsewhere)
    assert server.get().text == "v0"
    project.write(word("v1"))
    assert server.get().text == "v1"


@pytest.mark.parametrize("step", ["startup", "shutdown"])
def test_a_lifespan_that_hangs_does_not_hold_its_fix_up(project, step):
    line = f'say(f"{step} {{word.WORD}}")'
    hanging = MAIN.replace(line, f"{line}; word.WORD == 'v1' and await asyncio.Event().wait()")
    server = serve(project, main=hanging, dev=IMPATIENT)
    project.write(word("v1"))
    server.wait_for_log("startup v1")
    project.write(word("v2"))
    assert server.get("/state").text == "v2"

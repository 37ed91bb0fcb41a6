"""The recipes of docs/debugging.md, with the real tools."""

import contextlib
import itertools
import json
import signal
import socket
import textwrap

import pytest

from tests.manual import examples
from tests.support import eventually, free_port

ROUTES = """
    import os


    @app.get("/")
    async def home():
        return os.getpid()


    @app.get("/stop")
    async def stop():
        debugpy.breakpoint()
        return os.getpid()
"""


class Editor:
    """As much of the Debug Adapter Protocol as it takes to attach, stop and continue."""

    def __init__(self, port):
        self._socket = socket.create_connection(("127.0.0.1", port), timeout=30)
        self._file = self._socket.makefile("rb")
        self._numbers = itertools.count(1)

    def attach(self, **arguments):
        self.send("initialize", adapterID="debugpy")
        self.until("initialize")
        self.send("attach", **({"justMyCode": False} | arguments))
        self.send("configurationDone")
        self.until("configurationDone")

    def send(self, command, **arguments):
        request = {"seq": next(self._numbers), "type": "request", "command": command}
        body = json.dumps(request | {"arguments": arguments}).encode()
        self._socket.sendall(b"Content-Length: %d\r\n\r\n%s" % (len(body), body))

    def until(self, name):
        while True:
            length = int(self._file.readline().partition(b":")[2])
            self._file.readline()
            message = json.loads(self._file.read(length))
            if name in (message.get("event"), message.get("command")):
                return message.get("body")

    def close(self):
        self._file.close()
        self._socket.close()


def test_the_watchdog_spares_a_worker_that_debugpy_has_paused(project):
    pytest.importorskip("debugpy")
    [main], port = examples("docs/debugging.md"), free_port()
    project.write({"main.py": main.replace("5678", str(port)) + textwrap.dedent(ROUTES)})
    server = project.serve("--timeout-worker-healthcheck", "1", "--log-level", "debug")
    pid = server.get("/").json()
    with contextlib.closing(Editor(port)) as editor, contextlib.closing(server.connect()) as client:
        editor.attach()
        client.request("GET", "/stop")
        thread = editor.until("stopped")["threadId"]
        eventually(lambda: "stopped in a debugger" in server.log or "stuck" in server.log)
        assert "stuck" not in server.log
        editor.send("continue", threadId=thread)
        assert json.load(client.getresponse()) == pid


@pytest.mark.parametrize("options", [["--reload"], []])
def test_coverage_sees_the_lines_that_a_worker_ran(project, options):
    coverage = pytest.importorskip("coverage", "7.10")
    main = """\
        async def app(scope, receive, send):
            if scope.get("path") == "/never":
                raise AssertionError
            if scope["type"] == "http":
                await send({"type": "http.response.start", "status": 204})
                await send({"type": "http.response.body"})
    """
    [settings] = examples("docs/debugging.md", "ini")
    project.write({"main.py": main, ".coveragerc": settings})
    server = project.serve(*options, program="coverage run -m shunter")
    assert server.get("/").status == 204
    server.process.send_signal(signal.SIGINT)
    server.process.wait(30)
    assert project.start("coverage", "combine").process.wait(30) == 0
    data = coverage.CoverageData(project.root / ".coverage")
    data.read()
    assert set(data.lines(str(project.root / "main.py"))) == {1, 2, 4, 5, 6}

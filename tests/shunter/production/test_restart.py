"""SIGHUP: a rolling restart."""

import contextlib
import signal

import pytest
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

from tests.shunter.pool_support import Load, fetch, in_background, journal, serve_pool, workers
from tests.support import eventually


def restart(server):
    done = server.log.count("Restart complete")
    server.process.send_signal(signal.SIGHUP)
    server.wait_for_log("Restart complete", done + 1)


def test_a_restart_loses_no_request(project):
    server = serve_pool(project, "--workers", 2)
    with Load(server).losing_nothing() as load:
        for word in ("one", "three"):
            project.write({"word.py": f"WORD = '{word}'"})
            restart(server)
            eventually(lambda: len(workers(project)) == 2)
            load.wait_for_more()
            assert set(load.bodies[-10:]) == {f'"{word}"'.encode()}
    assert len(journal(project, "shutdown")) == 4


def test_a_restart_takes_up_new_libraries_and_a_new_env_file(project):
    library = project.root.with_name("site-packages") / "library.py"
    library.parent.mkdir()
    library.write_text("import os\nWORD = ['old', os.environ['GREETING']]")
    project.write({".env": "GREETING=hello"})
    arguments = ("--workers", 2, "--env-file", ".env")
    environment = {"PYTHONPATH": str(library.parent)}
    server = serve_pool(project, *arguments, word="from library import WORD", env=environment)
    assert server.get("/word").json() == ["old", "hello"]

    library.write_text("import os\nWORD = ['newer', os.environ['GREETING']]")
    project.write({".env": "GREETING=goodbye"})
    restart(server)
    eventually(lambda: len(workers(project)) == 2)
    assert server.get("/word").json() == ["newer", "goodbye"]


def test_the_old_workers_keep_serving_if_the_new_code_fails_or_hangs(project):
    server = serve_pool(project)
    with Load(server).losing_nothing() as load:
        project.write({"word.py": "WORD = ("})
        server.process.send_signal(signal.SIGHUP)
        server.wait_for_log("the old workers keep serving")
        assert server.log.count("SyntaxError") == 1

        project.write({"word.py": "import time; print('hanging', flush=True); time.sleep(600)"})
        server.process.send_signal(signal.SIGHUP)
        server.wait_for_log("hanging")
        load.wait_for_more()
        assert set(load.bodies) == {b'"v0"'}

        project.write({"word.py": "WORD = 'v1'"})
        restart(server)
        eventually(lambda: load.bodies[-1] == b'"v1"')


@pytest.mark.parametrize("http", ["httptools", "h11"])
def test_an_idle_connection_is_told_to_close_in_its_next_reply(project, http):
    arguments = ("--http", http, "--timeout-keep-alive", 60, "--readiness-path", "/ready")
    server = serve_pool(project, *arguments, "--timeout-lame-duck", 0)
    with (
        contextlib.closing(server.connect()) as idle,
        connect(f"ws://127.0.0.1:{server.port}/ws") as socket,
    ):
        assert fetch(idle, "/word").getheader("connection") is None
        restart(server)
        with pytest.raises(ConnectionClosed):  # Now the elder is draining.
            socket.recv(30)
        assert socket.close_code == 1012

        reply = fetch(idle, "/ready")
        assert (reply.status, reply.getheader("connection")) == (200, "close")
    eventually(lambda: len(workers(project)) == 1)


def test_requests_finish_on_the_elder_but_event_streams_are_ended(project):
    server = serve_pool(project)
    with (
        contextlib.closing(server.connect()) as subscription,
        contextlib.closing(server.connect()) as streamed_reply,
        in_background(server.get, "/slow") as slow,
    ):
        subscription.request("GET", "/events")
        streamed_reply.request("POST", "/events")
        events, reply = subscription.getresponse(), streamed_reply.getresponse()
        eventually(lambda: journal(project, "slow"))
        project.write({"word.py": "WORD = 'newer'"})
        restart(server)
        assert events.read().endswith(b"data: tick\n\n")
        assert server.get("/word").json() == "newer"

        project.write({"finish": ""})
        assert slow.result(30).json() == "v0"
        assert reply.read().endswith(b"data: done\n\n")
    assert "ERROR" not in server.log

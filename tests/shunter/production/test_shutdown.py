"""SIGTERM and Ctrl-C."""

import contextlib
import os
import signal

import psutil
import pytest
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

from tests.shunter.pool_support import fetch, in_background, journal, serve_pool
from tests.support import eventually, is_gone

NOTES_COMPLETION = """
    import pathlib, shunter
    WORD = "v0"
    shunter.executor.to_complete(lambda: pathlib.Path("completed").touch())
"""


@pytest.mark.parametrize(("kill", "path"), [(os.kill, "/deaf"), (os.killpg, "/ws")])
def test_sigterm_finishes_requests_ends_lasting_work_and_shuts_the_app_down(project, kill, path):
    server = serve_pool(project, "--workers", 2)
    with (
        contextlib.closing(server.connect()) as subscription,
        connect(f"ws://127.0.0.1:{server.port}{path}") as socket,
        in_background(server.get, "/slow") as slow,
    ):
        subscription.request("GET", "/events")
        events = subscription.getresponse()
        (busy,) = eventually(lambda: journal(project, "slow"))
        kill(server.process.pid, signal.SIGTERM)

        assert events.read().endswith(b"data: tick\n\n")
        with pytest.raises(ConnectionClosed):
            socket.recv(30)
        assert socket.close_code == 1012
        # The stream and the socket may both have been the other worker's.
        eventually(lambda: not server.is_listening())
        assert busy not in journal(project, "shutdown")
        project.write({"finish": ""})
        reply = slow.result(30)
    assert (reply.json(), reply.headers["connection"]) == ("v0", "close")
    assert server.process.wait(30) == 0
    assert len(journal(project, "shutdown")) == 2
    assert "ERROR" not in server.log


def test_the_graceful_timeout_cancels_requests_and_completes_their_executions(project):
    server = serve_pool(project, "--timeout-graceful-shutdown", 1, word=NOTES_COMPLETION)
    with in_background(server.get, "/slow") as slow:
        eventually(lambda: journal(project, "slow"))
        (project.root / "completed").unlink(missing_ok=True)
        server.process.terminate()
        assert slow.result(30).status == 503
    assert server.process.wait(30) == 0
    assert (project.root / "completed").exists()
    assert len(journal(project, "shutdown")) == 1
    assert "Traceback" not in server.log


def test_the_readiness_path_fails_while_requests_are_still_served(project):
    arguments = ("--readiness-path", "/ready", "--timeout-lame-duck", 50, "--root-path", "/api")
    server = serve_pool(project, *arguments)
    assert server.get("/ready").status == 200
    server.process.terminate()
    eventually(lambda: server.get("/ready").status == 503)
    with contextlib.closing(server.connect()) as connection:
        reply = fetch(connection, "/word")
    assert (reply.status, reply.getheader("connection")) == (200, "close")

    server.process.send_signal(signal.SIGINT)
    assert server.process.wait(30) == 0


def test_ctrl_c_waits_neither_for_a_request_nor_for_a_stuck_worker(project):
    server = serve_pool(project, "--workers", 2, "--timeout-worker-healthcheck", 0)
    family = [child.pid for child in psutil.Process(server.process.pid).children(recursive=True)]
    with in_background(server.get, "/block"):
        eventually(lambda: journal(project, "block"))
        with in_background(server.get, "/slow"):
            eventually(lambda: journal(project, "slow"))
            os.killpg(server.process.pid, signal.SIGINT)
            assert server.process.wait(30) == 0
    eventually(lambda: all(map(is_gone, family)))
    assert "Traceback" not in server.log


def test_ctrl_c_lets_lifespan_shutdown_run_until_it_is_pressed_again(project):
    project.write(
        {
            "main.py": """
                import asyncio

                async def app(scope, receive, send):
                    await receive()
                    await send({"type": "lifespan.startup.complete"})
                    await receive()
                    await asyncio.sleep(1.2)
                    print("still flushing", flush=True)
                    await asyncio.sleep(600)
            """
        }
    )
    server = project.serve()
    os.killpg(server.process.pid, signal.SIGINT)
    server.wait_for_log("still flushing")
    os.killpg(server.process.pid, signal.SIGINT)
    assert server.process.wait(30) == 0


@pytest.mark.parametrize("workers", [1, 2])
def test_a_server_whose_import_hangs_can_be_stopped(project, workers):
    project.write({"main.py": "import time; open('importing', 'w'); time.sleep(600)"})
    server = project.start("shunter", "main:app", "--port", 0, "--workers", workers)
    eventually((project.root / "importing").exists)
    server.process.terminate()
    assert server.process.wait(30) == 0
    assert "Traceback" not in server.log

"""What reloads, crashes and signals do to requests, streams and sockets."""

import contextlib
import os
import pty
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

from tests.shunter.cold_start import reloads
from tests.shunter.reload_app import MAIN, MARK, named_pipe, serve, slow_request, word
from tests.support import eventually, is_gone

both_ways = pytest.mark.parametrize("flags", [["--keep-state"], []], ids=["unloaded", "replaced"])


@both_ways
def test_lifespan_ends_and_starts_again_at_each_reload(project, flags):
    server = serve(project, *flags)
    project.write(word("v1"))
    assert server.get("/state").text == "v1"
    server.process.send_signal(signal.SIGINT)
    assert server.process.wait() == 0
    events = [line for line in server.log.splitlines() if line.startswith(("startup", "shutdown"))]
    assert events == ["startup v0", "shutdown v0", "startup v1", "shutdown v1"]
    assert "Traceback" not in server.log


@both_ways
def test_no_request_fails_and_none_is_stale_under_load(project, flags):
    server = serve(project, "--workers", "2", "--no-access-log", *flags)
    saved, done = [0], threading.Event()

    def client():
        with contextlib.closing(server.connect()) as connection:
            while not done.is_set():
                at_least = saved[0]
                connection.request("GET", "/")
                response = connection.getresponse()
                assert response.status == 200
                assert int(response.read()[1:]) >= at_least

    with ThreadPoolExecutor(4) as pool:
        clients = [pool.submit(client) for _ in range(4)]
        try:
            for number in range(1, 9):
                project.write(word(f"v{number}"))
                saved[0] = number
                assert server.get().text == f"v{number}"
        finally:
            done.set()
    for each in clients:
        each.result()


def test_a_slow_request_ends_on_its_old_worker_while_another_serves(project):
    server = serve(project)
    old = server.get("/pid").text
    with slow_request(server) as finish:
        project.write(word("v1"))
        assert server.get().text == "v1"
        assert finish() == "v0 v0"
    eventually(lambda: is_gone(old))
    assert "shutdown v0" in server.log


def test_a_blocked_loop_holds_no_reload_up(project):
    server, pipe = serve(project), named_pipe(project)
    with ThreadPoolExecutor(1) as pool:
        blocked = pool.submit(server.get, f"/block?pipe={pipe}")
        server.wait_for_log("blocking in")
        project.write(word("v1"))
        assert server.get().text == "v1"
        pipe.write_text("!")
        assert blocked.result().text == "v0!"


@both_ways
def test_a_reload_ends_streams_and_sockets_unasked(project, flags):
    server = serve(project, *flags)
    with (
        contextlib.closing(server.connect()) as stream,
        connect(f"ws://127.0.0.1:{server.port}/socket") as websocket,
    ):
        stream.request("GET", "/events")
        events = stream.getresponse()
        assert events.readline() == b"data: v0\n"
        websocket.send("hello")
        assert websocket.recv() == "v0 hello"
        project.write(word("v1"))
        assert events.read() == b"\n"
        with pytest.raises(ConnectionClosed):
            websocket.recv()
        assert websocket.close_code == 1012
    assert server.get().text == "v1"
    assert "ERROR" not in server.log


def test_a_crash_costs_its_request_and_no_connection(project):
    server = serve(project)
    with contextlib.closing(server.connect()) as connection:
        statuses = []
        for path in ("/crash", "/"):
            connection.request("GET", path)
            first = connection.sock
            response = connection.getresponse()
            response.read()
            statuses.append(response.status)
            assert connection.sock is first
    assert statuses == [500, 200]
    assert "A worker ended unexpectedly" in server.log


def test_workers_are_replaced_at_their_request_limit(project):
    server = serve(project, "--limit-max-requests", "3")
    assert len({server.get("/pid").text for _ in range(8)}) == 3


def test_ctrl_c_stops_everything_even_when_it_is_busy(project):
    server, pipe = serve(project, "--workers", "2"), named_pipe(project)
    family = [child.pid for child in psutil.Process(server.process.pid).children(recursive=True)]
    with slow_request(server), contextlib.closing(server.connect()) as blocked:
        blocked.request("GET", f"/block?pipe={pipe}")
        server.wait_for_log("blocking in")
        os.killpg(server.process.pid, signal.SIGINT)
        assert server.process.wait() == 0
    eventually(lambda: all(map(is_gone, family)))
    assert "Traceback" not in server.log


def test_sigterm_lets_a_request_finish(project):
    server = serve(project)
    with slow_request(server) as finish:
        server.process.terminate()
        server.wait_for_log("Shutting down")
        assert finish() == "v0 v0"
    assert server.process.wait() == 0
    assert "shutdown v0" in server.log


def test_a_worker_stopped_at_a_breakpoint_outlives_a_reload(project):
    keyboard, terminal = pty.openpty()
    server = serve(project, stdin=terminal)
    with ThreadPoolExecutor(1) as pool:
        stopped = pool.submit(server.get, "/stop")
        server.wait_for_log("(Pdb)")
        project.write(word("v1"))
        assert server.get().text == "v1"
        os.write(keyboard, b"p word.WORD * 3\ncontinue\n")
        assert stopped.result().text == "v0"
    assert "v0v0v0" in server.log
    os.close(keyboard)
    os.close(terminal)


def test_reloads_leave_no_processes_threads_or_descriptors(project):
    server = serve(project)

    def census():
        """None until the last worker has left."""
        main = psutil.Process(server.process.pid)
        with contextlib.suppress(psutil.NoSuchProcess, ProcessLookupError):
            family = [it for it in psutil.process_iter() if os.getsid(it.pid) == main.pid]
            threads = [count for it in family if (count := it.num_threads()) > 1]
            # Beside the main ractor and the worker: the keeper, the template and two spares.
            # So small an app has no more than a few checkpoints.
            if len(threads) == 2 and len(family) <= 6 + 4:
                return sum(threads), main.num_fds()
        return None

    def has_not_grown():
        now = census()
        # Each spare has two descriptors for each of its two ports, and one for its end.
        return now and now[0] <= before[0] + 2 and now[1] <= before[1] + 2 * 5

    def reload(times):
        for number in range(times):
            project.write(word(f"v{number}", MARK * (number % 2)))
            assert server.get().text == f"v{number}"

    reload(4)
    before = eventually(census)
    reload(16)
    eventually(has_not_grown)
    assert len(reloads(server)) == 20


def test_a_shutdown_that_blocks_holds_no_reload_up(project):
    pipe = named_pipe(project)
    blocking = MAIN.replace('say(f"shutdown', f'open({str(pipe)!r}).read(); say(f"shutdown')
    project.write({"main.py": blocking, **word("v0")})
    server = project.serve("--reload", "--timeout-graceful-shutdown", 50)
    assert server.get().text == "v0"
    project.write({"main.py": MAIN, **word("v1")})
    assert server.get().text == "v1"
    assert "the application is still shutting down" in server.log
    time.sleep(3)  # with the 3 s of the reload, longer than a worker that is merely blocked lives
    pipe.write_text("")
    server.wait_for_log("shutdown v0")


def test_a_socket_handler_that_knows_of_the_close_may_clean_up(project):
    server = serve(project)
    with connect(f"ws://127.0.0.1:{server.port}/socket?slowly") as websocket:
        websocket.send("hello")
        websocket.recv()
        project.write(word("v1"))
        server.wait_for_log("the socket was closed")
    assert server.get().text == "v1"

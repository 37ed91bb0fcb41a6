"""An application sees SIGINT and SIGTERM as it would under uvicorn."""

import os
import signal

import pytest

from shunter._uvicorn import IMPORTS_BEFORE_HANDLING_SIGNALS
from tests.shunter import cold_start
from tests.shunter.pool_support import in_background
from tests.support import eventually

MAIN = """
    import asyncio, os, signal, sys, time, uvicorn

    heard = []

    def hear(number):
        heard.append(number)
        # One write, or the main process's log could land in the middle of the line.
        os.write(1, f"heard {signal.Signals(number).name}\\n".encode())

    def chain():
        for number in (signal.SIGINT, signal.SIGTERM):
            before = signal.getsignal(number)
            signal.signal(number, lambda n, frame, before=before: (hear(n), before(n, frame)))

    def add_to_loop():
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, hear, signal.SIGTERM)

    def patch_uvicorn():
        plain = uvicorn.Server.handle_exit
        uvicorn.Server.handle_exit = lambda self, n, frame: (hear(n), plain(self, n, frame))

    def watch_uvicorn():
        async def watch():
            while not signal.getsignal(signal.SIGTERM).__self__.should_exit:
                await asyncio.sleep(0.01)
            hear(signal.SIGTERM)
        watch_uvicorn.task = asyncio.create_task(watch())

    def exit_at_sigterm():
        signal.signal(signal.SIGTERM, lambda n, frame: (hear(n), sys.exit()))

    exec(os.environ.get("AT_IMPORT", ""))

    async def app(scope, receive, send):
        if scope["type"] == "lifespan":
            await receive()
            exec(os.environ.get("AT_STARTUP", ""))
            await send({"type": "lifespan.startup.complete"})
            await receive()
            print("shutting the app down", flush=True)
            return await send({"type": "lifespan.shutdown.complete"})
        if scope["path"] == "/poll":
            print("polling", flush=True)
            while not heard and not os.path.exists("finish"):
                time.sleep(0.01) if "BLOCKS" in os.environ else await asyncio.sleep(0.01)
        elif scope["path"] != "/":
            os.kill(os.getpid(), signal.Signals[scope["path"][1:]])
            await asyncio.sleep(0.5)  # longer than Ctrl-C would allow
        await send({"type": "http.response.start", "status": 200, "headers": []})
        await send({"type": "http.response.body", "body": b"%d" % os.getpid()})
"""
ONE, TWO, RELOAD = "--workers=1", "--workers=2", "--reload"


def serve(project, *flags, **env):
    project.write({"main.py": MAIN})
    server = project.serve(*flags, env=env)
    assert server.get().status == 200
    return server


def long_poll_ends_at(server, cause):
    with in_background(server.get, "/poll") as poll:
        server.wait_for_log("polling")
        cause()
        assert poll.result(30).status == 200


@pytest.mark.parametrize(
    ("mode", "place", "way"),
    [
        (ONE, "AT_STARTUP", "chain()"),
        (ONE, "AT_STARTUP", "add_to_loop()"),
        (ONE, "AT_IMPORT", "patch_uvicorn()"),
        (TWO, "AT_IMPORT", "chain()"),
        (TWO, "AT_STARTUP", "watch_uvicorn()"),
        (RELOAD, "AT_IMPORT", "chain()"),
        (RELOAD, "AT_STARTUP", "add_to_loop()"),
        (RELOAD, "AT_STARTUP", "watch_uvicorn()"),
    ],
)
def test_an_app_can_end_its_long_poll_at_sigterm(project, mode, place, way):
    server = serve(project, mode, **{place: way})
    long_poll_ends_at(server, server.process.terminate)
    assert server.process.wait(30) == 0
    assert "Traceback" not in server.log


@pytest.mark.parametrize("mode", [ONE, RELOAD])
def test_a_worker_whose_loop_is_blocked_gets_sigterm_too(project, mode):
    server = serve(project, mode, AT_STARTUP="chain()", BLOCKS="1")
    long_poll_ends_at(server, server.process.terminate)
    assert server.process.wait(30) == 0
    assert server.log.count("heard SIGTERM") == 1


def test_the_user_signals_reach_the_apps_handlers_and_end_nothing(project):
    server = serve(project, AT_STARTUP="signal.signal(signal.SIGUSR2, lambda n, _: hear(n))")
    pid = server.get().text
    server.process.send_signal(signal.SIGUSR1)
    server.process.send_signal(signal.SIGUSR2)
    server.wait_for_log("heard SIGUSR2")
    assert server.get().text == pid


@pytest.mark.parametrize("mode", [ONE, RELOAD])
@pytest.mark.parametrize(("kill", "name"), [(os.kill, "SIGINT"), (os.killpg, "SIGTERM")])
def test_the_apps_handler_gets_the_servers_signal_once(project, mode, kill, name):
    server = serve(project, mode, AT_STARTUP="chain()")
    kill(server.process.pid, signal.Signals[name])
    assert server.process.wait(30) == 0
    assert [it for it in server.log.splitlines() if it.startswith("heard")] == [f"heard {name}"]
    assert server.log.count("shutting the app down") == 1


@pytest.mark.parametrize("mode", [ONE, RELOAD])
def test_a_worker_gets_sigterm_when_new_code_takes_over(project, mode):
    server = serve(project, mode, AT_STARTUP="chain()")
    long_poll_ends_at(server, lambda: server.process.send_signal(signal.SIGHUP))


@pytest.mark.parametrize("mode", [ONE, RELOAD])
def test_a_handler_that_raises_is_logged_and_the_app_is_still_shut_down(project, mode):
    server = serve(project, mode, AT_STARTUP="signal.signal(signal.SIGTERM, lambda *_: 1 / 0)")
    server.process.terminate()
    assert server.process.wait(30) == 0
    assert "ZeroDivisionError" in server.log
    assert "shutting the app down" in server.log


def test_a_worker_that_is_only_recycled_gets_no_signal(project):
    server = serve(project, "--limit-max-requests=1", AT_STARTUP="chain()")
    server.wait_for_log("shutting the app down")
    assert "heard" not in server.log


def test_the_only_process_calls_a_handler_from_the_import_when_uvicorn_would(project):
    server = serve(project, AT_IMPORT="exit_at_sigterm()")
    server.process.terminate()
    assert server.process.wait(30) == 0
    before, heard, _ = server.log.partition("heard SIGTERM")
    assert heard
    assert ("shutting the app down" in before) == IMPORTS_BEFORE_HANDLING_SIGNALS
    assert "ERROR" not in server.log


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_an_app_stops_its_only_process_by_signalling_itself(project, name):
    server = serve(project)
    assert server.get(f"/{name}").status == 200
    assert server.process.wait(30) == 0
    assert server.log.count("shutting the app down") == 1


def test_with_reload_a_worker_that_signals_itself_is_replaced(project):
    server = serve(project, RELOAD)
    first = server.get("/SIGTERM").text
    eventually(lambda: server.get().text != first)
    server.wait_for_log("shutting the app down")


@pytest.mark.parametrize("flags", [[], ["--reload"]])
def test_a_handler_of_sigurg_that_compiled_code_installs_during_the_import_stays(project, flags):
    above = """
import ctypes, signal
libc = ctypes.CDLL(None)
libc.signal.restype = ctypes.c_void_p
HANDLER = ctypes.cast(libc.abs, ctypes.c_void_p)
libc.signal(signal.SIGURG, HANDLER)
"""
    value = "libc.signal(signal.SIGURG, HANDLER) == HANDLER.value"
    project.write({"main.py": cold_start.MAIN, **cold_start.answering(value, above)})
    assert project.serve(*flags).get().text == "True"

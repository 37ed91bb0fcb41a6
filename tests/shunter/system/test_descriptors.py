"""The servers when the system has run out of file descriptors or processes."""

import contextlib
import os
import resource
import signal
import socket

import psutil
import pytest

from shunter._checkpoints.descriptors import is_shareable
from tests.shunter.cold_start import MAIN, answering, serve_logic
from tests.support import eventually


@contextlib.contextmanager
def no_descriptor_free(server):
    main = psutil.Process(server.process.pid)
    usual = main.rlimit(resource.RLIMIT_NOFILE)
    main.rlimit(resource.RLIMIT_NOFILE, (3, usual[1]))
    try:
        yield
    finally:
        main.rlimit(resource.RLIMIT_NOFILE, usual)


def limit_open_files(soft, hard):
    return lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))


@pytest.mark.parametrize(("hard", "loop"), [(128, "uvloop"), (128, "asyncio"), (1024, "uvloop")])
def test_a_save_is_served_while_clients_hold_all_the_descriptors_they_can(project, hard, loop):
    flags = "--loop", loop, "--timeout-keep-alive", 60
    server = serve_logic(project, answering(0), *flags, preexec_fn=limit_open_files(128, hard))
    with contextlib.ExitStack() as stack:
        first = stack.enter_context(contextlib.closing(server.connect()))
        first.connect()
        for _ in range(150):
            stack.enter_context(socket.create_connection(("127.0.0.1", server.port)))
        if hard == 128:
            server.wait_for_log("Too many open files: connections are refused")
        else:
            assert server.get().text == "0"
        project.write(answering(1))
        first.request("GET", "/")
        assert first.getresponse().read() == b"1"


@pytest.mark.linux("sets another process's limits")
def test_a_reload_that_finds_no_descriptor_says_so_and_is_tried_again(project):
    server = serve_logic(project, answering(0))
    with no_descriptor_free(server):
        project.write(answering(1))
        server.process.send_signal(signal.SIGHUP)
        server.wait_for_log("No worker starts")
    eventually(lambda: server.get().text == "1")


@pytest.mark.parametrize("flags", [[], ["--keep-state"]])
def test_a_save_is_served_after_the_app_has_used_its_descriptors_up(project, flags):
    above = "import contextlib, os\ndef leak():\n    with contextlib.suppress(OSError):\n"
    above += "        while True:\n            os.dup(2)"
    limit = limit_open_files(256, 256)
    server = serve_logic(project, answering("leak()", above), *flags, preexec_fn=limit)
    project.write(answering(1, above))
    assert server.get().text == "1"


@pytest.mark.linux("sets another process's limits")
def test_production_goes_on_trying_to_replace_a_worker(project):
    project.write({"main.py": MAIN, **answering("os.getpid()", "import os")})
    server = project.serve()
    worker = int(server.get().text)
    with no_descriptor_free(server):
        os.kill(worker, signal.SIGKILL)
        server.wait_for_log("Too many open files")
    assert int(server.get().text) != worker


@pytest.mark.parametrize("mode", ["--reload", "--workers=1"])
def test_a_fork_that_fails_is_logged_and_tried_again(project, mode):
    site = project.root.with_name("site")
    site.mkdir()
    full = site / "full"
    (site / "sitecustomize.py").write_text(
        "import errno, os, sys\n"
        "def refuse(event, arguments):\n"
        f"    if event == 'os.fork' and os.access({str(full)!r}, os.F_OK):\n"
        "        raise OSError(errno.EAGAIN, 'no more processes')\n"
        "sys.addaudithook(refuse)\n"
    )
    project.write({"main.py": MAIN, **answering("os.getpid()", "import os")})
    flags = [mode, "--no-preload"]  # a spare worker would need no fork
    server = project.serve(*flags, env={"PYTHONPATH": str(site)})
    worker = int(server.get().text)
    full.touch()
    os.kill(worker, signal.SIGKILL)
    server.wait_for_log("no more processes")
    full.unlink()
    eventually(lambda: server.get().status == 200)


def test_a_descriptor_that_has_closed_since_it_was_listed_is_no_obstacle():
    status = os.fstat(descriptor := os.open(__file__, os.O_RDONLY))
    assert not is_shareable(descriptor, status)
    os.close(descriptor)
    assert is_shareable(descriptor, status)

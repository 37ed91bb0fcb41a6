import asyncio
import gc
import importlib
import os
import pathlib
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time

import psutil
import pytest

import ractor_core
from ractor_core import Port, Ractor, RemoteError, Template
from tests.support import IS_LINUX, eventually


def keep_busy(template):
    """Until the returned socket is closed."""
    ours, theirs = socket.socketpair()
    with theirs, pytest.raises(TimeoutError):
        template.run(lambda line: line.sendall(b"x") or line.recv(1), theirs, timeout=0)
    assert ours.recv(1) == b"x"
    return ours


def test_ractors_start_with_what_their_own_template_has_loaded(template):
    template.run(lambda: importlib.import_module("colorsys") and None)
    with Template() as other:
        loaded = [Ractor(lambda: "colorsys" in sys.modules, template=t) for t in (template, other)]
        assert [ractor.value() for ractor in loaded] == [True, False]
    assert Ractor(gc.get_freeze_count, template=template).value() > 0


def test_a_template_is_fresh_and_has_one_thread(template):
    def look():
        return threading.active_count(), sys.modules.keys() & {"asyncio", "pytest"}, sys.path

    assert asyncio.run(template.arun(look)) == (1, set(), sys.path)


def test_a_template_keeps_its_own_state_and_not_its_creators(template, monkeypatch):
    template.run(lambda: os.environ.update(FLAVOUR="template"))
    monkeypatch.setenv("FLAVOUR", "creator")
    assert Ractor(os.getenv, "FLAVOUR", template=template).value() == "template"


def test_a_template_has_the_interpreters_flags(script):
    look = "(sys.flags.optimize, sys.flags.dev_mode, sys.warnoptions[-1], sys._xoptions['mine'])"
    flags = ("-O", "-X", "dev", "-X", "mine=1", "-W", "error")
    done = script(f"import sys\nprint(Ractor(lambda: {look}).value())", *flags)
    assert done.stdout == "(1, True, 'error', '1')\n"


def test_a_call_that_fails_leaves_the_template_working(template):
    with pytest.raises(RemoteError) as caught:
        template.run(importlib.import_module, "no_such_module")
    assert isinstance(caught.value.__cause__, ModuleNotFoundError)
    with pytest.raises(RemoteError, match="exit code 2"):
        template.run(sys.exit, 2)
    assert template.run(lambda: subprocess.run(["false"]).returncode) == 1


def test_a_busy_template_holds_up_only_the_ractors_it_has_yet_to_fork(template):
    earlier = Ractor(Ractor.receive, template=template)
    with keep_busy(template):
        later, killed = (Ractor(Ractor.receive, template=template) for _ in range(2))
        later.send("queued")
        killed.kill()
        with pytest.raises(RemoteError, match="SIGKILL"):
            killed.join()
        earlier.send("meanwhile")
        assert earlier.value() == "meanwhile"
        assert later.pid is None
    assert later.value() == "queued"


def test_closing_ends_the_template_and_its_ractors_deaths_are_still_reported(template):
    pid = template.run(os.getpid)
    ractor = Ractor(lambda: os._exit(Ractor.receive()), template=template)
    template.close()
    if IS_LINUX:  # Elsewhere it stays until it has reaped them.
        eventually(lambda: not psutil.pid_exists(pid))
    ractor.send(9)
    with pytest.raises(RemoteError, match="exit code 9"):
        ractor.join()
    eventually(lambda: not psutil.pid_exists(pid))
    with pytest.raises(RemoteError, match="closed"):
        Ractor(int, template=template).join()
    with pytest.raises(RemoteError, match="closed"):
        template.run(int)


def test_closing_ends_a_template_that_is_stuck_in_a_call(template):
    with keep_busy(template) as line:
        template.close()
        assert line.recv(1) == b""


def test_a_template_that_dies_fails_what_was_asked_of_it_and_nothing_else(template):
    living = Ractor(Ractor.receive, template=template)
    eventually(lambda: living.pid)
    pid = template.run(os.getpid)
    with keep_busy(template):
        waiting = Ractor(int, template=template)
        os.kill(pid, signal.SIGKILL)
        for ractor in (waiting, Ractor(int, template=template)):
            with pytest.raises(RemoteError, match="template was killed by SIGKILL"):
                ractor.join()
    living.send("alive")
    assert living.value() == "alive"


def test_the_default_template_is_replaced_if_it_dies(script):
    script("""
        import os, signal, time, psutil
        pid = Ractor(os.getppid).value()
        os.kill(pid, signal.SIGKILL)
        while psutil.pid_exists(pid):
            time.sleep(0.01)
        assert Ractor(os.getppid).value() != pid
    """)


def test_a_ractors_templates_end_with_it():
    def leave_one():
        sys.kept = Template()
        return sys.kept.run(os.getpid)

    pid = Ractor(leave_one).value()
    eventually(lambda: not psutil.pid_exists(pid))


def test_a_socket_for_a_ractor_is_not_left_open_elsewhere(template, start):
    ours, theirs = socket.socketpair()
    with theirs:
        start(lambda line: [line.close(), time.sleep(60)], theirs, template=template)
    with ours:
        assert ours.recv(1) == b""


def test_a_handler_that_a_call_installs_is_the_ractors_and_not_the_templates(template):
    template.run(lambda: signal.signal(signal.SIGTERM, lambda *_: sys.exit(6)) and None)
    os.kill(template.run(os.getpid), signal.SIGTERM)
    with pytest.raises(RemoteError, match="exit code 6"):
        Ractor(signal.raise_signal, signal.SIGTERM, template=template).join()


def test_a_workers_own_ractors_import_its_modules_afresh(tmp_path, template):
    def worker(folder, port):
        sys.path.insert(0, folder)
        sys.dont_write_bytecode = True
        for answer in (1, 22):
            pathlib.Path(folder, "app.py").write_text(f"def answer(): return {answer}")
            sys.modules.pop("app", None)
            port.send(Ractor(importlib.import_module("app").answer).value())

    port = Port()
    Ractor(worker, str(tmp_path), port, template=template).join()
    assert [port.receive(), port.receive()] == [1, 22]


def test_a_template_runs_its_creators_copy_of_the_package(script, tmp_path):
    shutil.copytree(os.path.dirname(ractor_core.__file__), tmp_path / "ractor_core")
    done = script("print(Ractor(lambda: __import__('ractor_core').__file__).value())")
    assert done.stdout == f"{tmp_path / 'ractor_core' / '__init__.py'}\n"


def test_a_ractors_main_thread_has_its_own_native_id():
    def ids():
        return threading.main_thread().native_id, threading.get_native_id()

    noted, real = Ractor(ids).value()
    assert noted == real

import contextlib
import signal
import subprocess

import psutil
import pytest

from tests.support import eventually

FAMILY = """
    import ctypes, os, signal, sys, time
    from ractor_core import *

    def stuck(ready, *kept):
        ready.send(None)
        ctypes.PyDLL(None).sleep(60)  # Holds the GIL.

    ready, closed, busy = Port(), Template(), Template()
    Ractor(stuck, ready, Buffer(10), Atomic(0))
    Ractor(stuck, ready, template=closed)
    closed.close()
    Ractor(lambda ready: Ractor(stuck, ready), ready)
    try:
        busy.run(stuck, ready, timeout=0)
    except TimeoutError:
        pass
    for _ in range(4):
        ready.receive()
    print("ready", flush=True)
    sys.stdin.read()
"""


@pytest.fixture
def program(project):
    def start(source, **options):
        project.write({"main.py": source})
        started = project.start("python", "main.py", stdin=subprocess.PIPE, **options)
        started.wait_for_log("ready")
        return started

    return start


def is_gone(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize("ending", ["return", "SIGKILL", "SIGTERM"])
def test_when_main_ends_all_others_end_and_leave_nothing(program, tmp_path, ending):
    (temporary := tmp_path / "temporary").mkdir()
    main = program(FAMILY, env={"TMPDIR": str(temporary)})
    others = psutil.Process(main.process.pid).children(recursive=True)
    assert len(others) >= 6
    if ending != "return":
        main.process.send_signal(signal.Signals[ending])
    main.process.communicate()
    eventually(lambda: all(map(is_gone, others)))
    assert main.log == "ready\n"
    assert list(temporary.iterdir()) == []


@pytest.mark.linux("elsewhere psutil lists files that have been unlinked")
def test_nothing_has_an_address_or_a_name_that_another_user_could_reach(program):
    main = psutil.Process(program(FAMILY).process.pid)
    for process in (main, *main.children(recursive=True)):
        with contextlib.suppress(psutil.NoSuchProcess):
            assert process.net_connections("inet") == []
            assert {each.laddr for each in process.net_connections("unix")} <= {""}
            # Newer versions of libffi, which ctypes loads, keep their own library open.
            files = [each.path for each in process.open_files() if each.fd > 2]
            assert [path for path in files if "/libffi." not in path] == []


def test_signals_to_the_whole_group_are_for_main_to_act_on(program):
    main = program("""
        import os, signal, subprocess, sys
        from ractor_core import *

        for number in (signal.SIGINT, signal.SIGHUP, signal.SIGTERM):
            signal.signal(number, lambda *_: None)

        def worker(ready):
            signal.signal(signal.SIGTERM, lambda *_: None)
            ready.send(os.getpgrp())
            Ractor.receive()
            return subprocess.run(["sh", "-c", "kill -INT $$; sleep 1"]).returncode

        ready, template = Port(), Template()
        ractor = Ractor(worker, ready, template=template)
        assert ready.receive() == os.getpgrp()
        starting = Template()
        Ractor.count()
        for number in (signal.SIGINT, signal.SIGHUP, signal.SIGTERM):
            os.killpg(0, number)
        ractor.send(None)
        assert ractor.value() == -signal.SIGINT
        assert Ractor(int, template=template).value() == starting.run(int) == 0
        print("ready")
    """)
    main.process.communicate()
    assert (main.process.returncode, main.log) == (0, "ready\n")


def test_what_a_ractor_has_printed_is_not_lost_when_main_ends(script):
    done = script("""
        Ractor(lambda: [print("said"), Ractor.main().send(None), Ractor.receive()])
        Ractor.receive()
    """)
    assert done.stdout == "said\n"


def test_a_daemon_thread_that_waits_for_a_ractor_ends_quietly(script):
    script("""
        import threading
        ractor = Ractor(Ractor.receive)
        threading.Thread(target=ractor.join, daemon=True).start()
        Ractor(int).join()
    """)


def test_if_the_keeper_is_killed_ractors_end_and_waits_fail(script):
    script("""
        import time, psutil
        ractor = Ractor(lambda: [Ractor.main().send(None), time.sleep(60)])
        Ractor.receive()
        process = psutil.Process(ractor.pid)
        psutil.Process().children()[0].kill()
        try:
            ractor.join()
        except RactorError as error:
            assert "keeper" in str(error)
        else:
            raise AssertionError
        try:
            while process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.01)
        except psutil.NoSuchProcess:
            pass
    """)


def test_running_out_of_files_fails_one_ractor_and_not_the_rest(script):
    script("""
        import resource
        resource.setrlimit(resource.RLIMIT_NOFILE, (200, 200))
        ready, living = Port(), []
        try:
            while True:
                ractor = Ractor(lambda: [ready.send(None), Ractor.receive()])
                Ractor.select(ready, ractor)
                living.append(ractor)
        except (RemoteError, OSError) as error:
            assert "many open files" in str(error), error
        living[0].send(1)
        assert living[0].value() == [None, 1]
    """)

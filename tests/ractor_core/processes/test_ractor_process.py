import atexit
import contextlib
import os
import signal
import subprocess
import time

from ractor_core import Port, Ractor
from tests.ractor_core.support import failure_of


def test_exit_handlers_run_and_output_is_flushed(capfd):
    def speak():
        atexit.register(print, "last", end="")
        print("first", end=" ")

    Ractor(speak).join()
    assert capfd.readouterr().out == "first last"


def test_a_ractors_own_children_do_not_hide_its_end():
    def leave_children(port):
        forked = os.fork()
        if not forked:
            time.sleep(60)
        port.send([forked, subprocess.Popen(["sleep", "60"], close_fds=False).pid])
        os._exit(5)

    port = Port()
    error = failure_of(Ractor(leave_children, port))
    for pid in port.receive():
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
    assert error.returncode == 5


def test_a_fork_that_returns_does_not_answer_for_the_ractor():
    def fork_and_return():
        if pid := os.fork():
            os.waitpid(pid, 0)
            os._exit(4)
        return "from the fork"

    assert failure_of(Ractor(fork_and_return)).returncode == 4


def test_a_fork_is_the_main_ractor_of_its_own_family(script):
    script("""
        import os, sys
        port, waiting = Port(), Ractor(Ractor.receive)
        if (pid := os.fork()) == 0:
            del port
            assert Ractor.count() == 1 and Ractor(str, 1).value() == "1"
            sys.exit()
        assert os.waitpid(pid, 0)[1] == 0
        waiting.send(port)
        waiting.value().send("still open")
        assert port.receive() == "still open"
    """)

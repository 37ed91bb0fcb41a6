import asyncio
import atexit
import contextlib
import ctypes
import os
import pathlib
import signal
import subprocess
import sys
import threading
import time
import traceback

import psutil
import pytest

from ractor_core import ClosedError, Port, Ractor, RactorError, RemoteError
from tests.support import eventually


def failure_of(ractor):
    with pytest.raises(RemoteError) as caught:
        ractor.join()
    assert caught.value.ractor is ractor
    return caught.value


def test_a_ractor_runs_in_another_process_with_its_arguments():
    ractor = Ractor(lambda a, b: (a + b, os.getpid()), 1, 2)
    assert ractor.value() == (3, ractor.pid)
    assert ractor.pid != os.getpid()
    assert not psutil.pid_exists(ractor.pid)


def test_a_ractor_knows_itself_its_name_and_main():
    ractor = Ractor(lambda: (Ractor.current(), Ractor.current().name, Ractor.main()), name="Ada")
    assert ractor.value() == (ractor, "Ada", Ractor.current())
    assert Ractor.main() is Ractor.current()
    assert Ractor(int).join().name is None


def test_repr_shows_the_name_and_the_status():
    ractor = Ractor(Ractor.receive, name="Ada")
    assert "'Ada'" in repr(ractor)
    assert "running" in repr(ractor)
    ractor.send("ok")
    assert ractor.value() == "ok"
    assert "terminated" in repr(ractor)


def test_count_is_of_those_that_have_not_ended(script):
    script("""
        assert Ractor.count() == 1
        waiting = [Ractor(Ractor.receive) for _ in range(3)]
        assert Ractor.count() == 4
        assert Ractor(Ractor.count).value() == 5
        for ractor in waiting:
            ractor.send(None)
            ractor.join()
        assert Ractor.count() == 1
    """)


def test_a_ractor_outlives_the_ractor_that_started_it():
    grandchild = Ractor(lambda: Ractor(lambda: Ractor.receive() * 2)).value()
    grandchild.send(21)
    assert grandchild.value() == 42


def test_a_coroutine_function_is_run_to_its_end():
    async def double():
        return await Ractor.areceive() * 2

    ractor = Ractor(double)
    ractor.send(4)
    assert ractor.value() == 8


@pytest.mark.parametrize("size", [1, 1_000_000])
def test_the_value_belongs_to_the_first_ractor_that_takes_it(size):
    ractor = Ractor(bytes, size)
    assert ractor.value() == bytes(size)
    assert ractor.value() is ractor.value()
    error = failure_of(Ractor(Ractor.value, ractor)).__cause__
    assert type(error) is RactorError
    assert "first ractor" in str(error)


def test_many_can_join_and_the_value_is_still_there():
    ractor = Ractor(Ractor.receive)
    joiners = [Ractor(Ractor.join, ractor) for _ in range(3)]
    threads = [threading.Thread(target=ractor.join) for _ in range(3)]
    for thread in threads:
        thread.start()
    ractor.send("kept")
    for thread in threads:
        thread.join()
    assert [joiner.value() for joiner in joiners] == [ractor] * 3
    assert ractor.value() == "kept"


def test_a_value_waits_for_a_handle_that_is_in_an_unread_message():
    port = Port()
    Ractor(lambda port: port.send(Ractor(str, 5).join()), port).join()
    assert port.receive().value() == "5"


def test_join_times_out_but_never_for_a_ractor_that_has_ended():
    ractor = Ractor(Ractor.receive)
    with pytest.raises(TimeoutError):
        ractor.join(timeout=0.01)
    other = Ractor(int)
    eventually(lambda: "terminated" in repr(other))
    assert other.value(timeout=0) == 0
    ractor.send(1)
    assert asyncio.run(ractor.avalue(timeout=30)) == 1


def test_a_ractor_cannot_join_itself():
    with pytest.raises(RactorError, match="its own end"):
        Ractor.current().join()


def test_an_exception_arrives_with_its_traceback_and_its_cause():
    def deep_inside():
        try:
            {}["missing"]
        except KeyError as error:
            raise RuntimeError("ok") from error

    ractor = Ractor(lambda: deep_inside())
    error = failure_of(ractor)
    assert repr(error.__cause__) == "RuntimeError('ok')"
    assert repr(error.__cause__.__cause__) == "KeyError('missing')"
    frames = traceback.extract_tb(error.__cause__.__traceback__)
    assert [frame.name for frame in frames] == ["<lambda>", "deep_inside"]
    assert frames[-1].line == 'raise RuntimeError("ok") from error'
    assert "RuntimeError: ok" in str(failure_of(ractor))


def test_an_exception_with_its_own_signature_arrives_whole():
    class Refused(OSError):
        def __init__(self, *, account):
            super().__init__(13, f"{account} may not")
            self.account = account

    def refuse():
        raise Refused(account="ada")

    cause = failure_of(Ractor(refuse)).__cause__
    assert (type(cause), cause.account, cause.errno) == (Refused, "ada", 13)
    assert str(cause) == "[Errno 13] ada may not"


def test_an_exception_that_cannot_be_copied_still_says_what_it_was():
    def fail():
        raise ValueError("held", threading.Lock())

    cause = failure_of(Ractor(fail)).__cause__
    assert "ValueError: ('held'" in str(cause)
    assert traceback.extract_tb(cause.__traceback__)[-1].name == "fail"


def test_the_members_of_an_exception_group_keep_their_tracebacks():
    async def member():
        raise KeyError("inner")

    async def group():
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(member())

    (inner,) = failure_of(Ractor(group)).__cause__.exceptions
    assert traceback.extract_tb(inner.__traceback__)[-1].name == "member"


def test_a_failure_can_travel_up_through_ractors():
    error = failure_of(Ractor(lambda: Ractor(lambda: 1 / 0, name="inner").join()))
    assert error.__cause__.ractor.name == "inner"
    assert isinstance(error.__cause__.__cause__, ZeroDivisionError)


@pytest.mark.parametrize(
    ("ending", "said", "returncode"),
    [
        (lambda: sys.exit(3), "exit code 3", 3),
        (lambda: sys.exit(), "exit code 0", 0),
        (lambda: os._exit(7), "exit code 7", 7),
        (lambda: os.kill(os.getpid(), signal.SIGTERM), "SIGTERM", -signal.SIGTERM),
        (lambda: ctypes.string_at(0), "SIGSEGV", -signal.SIGSEGV),
        (lambda: threading.Lock(), "cannot copy a _thread.lock", 1),
    ],
)
def test_every_other_way_to_end_is_a_remote_error_that_says_how(ending, said, returncode):
    error = failure_of(Ractor(ending))
    assert said in str(error)
    assert error.returncode == returncode


def test_kill_works_before_the_start_while_running_and_after_the_end():
    early = Ractor(time.sleep, 60)
    early.kill()
    running = Ractor(time.sleep, 60)
    eventually(lambda: running.pid)
    running.kill()
    for ractor in (early, running):
        assert "SIGKILL" in str(failure_of(ractor))
        ractor.kill()
        with pytest.raises(ClosedError):
            ractor.send(1)


def test_a_failure_that_nobody_asks_about_is_printed(script):
    done = script(
        """
        import time
        noticed = Ractor(lambda: {}["noticed"])
        try:
            noticed.join()
        except RemoteError:
            pass
        ignored = Ractor(lambda: 1 / 0, name="ignored")
        while "running" in repr(ignored):
            time.sleep(0.01)
        """,
        check=False,
    )
    assert "'ignored'" in done.stderr
    assert "ZeroDivisionError" in done.stderr
    assert "KeyError" not in done.stderr


def test_exit_handlers_run_and_output_is_flushed(capfd):
    def speak():
        atexit.register(print, "last", end="")
        print("first", end=" ")

    Ractor(speak).join()
    assert capfd.readouterr().out == "first last"


def test_a_ractor_sees_its_creators_current_path_folder_and_environment(tmp_path, monkeypatch):
    monkeypatch.setenv("GONE", "soon")
    Ractor(int).join()
    (tmp_path / "made_just_now.py").write_text("ANSWER = 42")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("FLAVOUR", "mint")
    monkeypatch.delenv("GONE")

    def look():
        import made_just_now

        return made_just_now.ANSWER, pathlib.Path.cwd(), os.getenv("FLAVOUR"), os.getenv("GONE")

    assert Ractor(look).value() == (42, tmp_path.resolve(), "mint", None)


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


@pytest.mark.parametrize(
    ("attempt", "said"),
    [
        (lambda: Ractor(3), "runs a function"),
        (lambda: Ractor(int, name=3), "name"),
        (lambda: Ractor(int, template="x"), "Template"),
        (lambda: Ractor.select([]), "ports and ractors"),
        (lambda: Ractor.receive(timeout="1"), "timeout"),
        (lambda: Ractor.current().interrupt("stop"), "exception"),
    ],
)
def test_bad_arguments_are_named(attempt, said):
    with pytest.raises(TypeError, match=said):
        attempt()

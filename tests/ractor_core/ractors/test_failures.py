import asyncio
import ctypes
import functools
import os
import signal
import sys
import threading
import time
import traceback

import pytest

from ractor_core import ClosedError, Ractor, RemoteError
from tests.ractor_core.support import failure_of
from tests.support import eventually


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


def test_an_unnamed_ractor_goes_by_its_function():
    def divide(a, b):
        return a / b

    ractor = Ractor(functools.partial(divide, 1), 0)
    with pytest.raises(RemoteError, match=r"ractor \S+ \(divide\) raised ZeroDivisionError"):
        ractor.join(30)
    assert (ractor.name, "(divide)" in Ractor(repr, ractor).value(30)) == (None, True)

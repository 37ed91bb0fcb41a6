import threading
import traceback

import pytest

from ractor_core import MovedError
from tests.ractor_core.support import copied


class RefusalError(ValueError):
    def __init__(self, code, *, why):
        super().__init__(code)
        self.why = why


def raised(error, cause=None):
    try:
        raise error from cause
    except BaseException as caught:
        return caught


def places(error):
    return [(it.filename, it.lineno, it.name) for it in traceback.extract_tb(error.__traceback__)]


@pytest.mark.parametrize(
    "error",
    [RefusalError(4, why="late"), FileNotFoundError(2, "gone", "a.txt"), ImportError(name="x")],
    ids=repr,
)
def test_an_exception_in_a_message_keeps_its_traceback_and_cause(error):
    error.add_note("a note")
    raised(error, raised(KeyError("first")))
    [copy] = copied(copied([error]))
    assert (type(copy), str(copy), vars(copy)) == (type(error), str(error), vars(error))
    assert places(copy) == places(error) != []
    assert places(copy.__cause__) == places(error.__cause__)


def test_a_group_keeps_its_members_tracebacks_and_survives_a_cause_that_cannot_travel():
    group = raised(ExceptionGroup("all", [raised(KeyError())]), KeyError(threading.Lock()))
    copy = copied(group)
    assert places(copy.exceptions[0]) == places(group.exceptions[0])
    assert "KeyError" in str(copy.__cause__)


def test_an_exception_of_ones_own_class_can_be_moved():
    error = raised(RefusalError(4, why=["late"]))
    where, moved = places(error), copied(error, move=True)
    assert (type(moved), moved.args, moved.why) == (RefusalError, (4,), ["late"])
    assert places(moved) == where
    for use in (lambda: error.why, lambda: error.args, lambda: str(error)):
        with pytest.raises(MovedError):
            use()
    assert "KeyError" in "".join(traceback.format_exception(raised(KeyError(), error)))
    with pytest.raises(TypeError, match="cannot move a KeyError"):
        copied(KeyError(), move=True)

"""Exceptions, slices, models and arrays as messages, and how errors name things."""

import functools
import threading
import traceback

import numpy
import pydantic
import pytest

from ractor_core import (
    ClosedError,
    IsolationError,
    MovedError,
    Port,
    Ractor,
    RemoteError,
    is_shareable,
    make_shareable,
)


class RefusalError(ValueError):
    def __init__(self, code, *, why):
        super().__init__(code)
        self.why = why


def copied(message, move=False):
    with Port() as port:
        port.send(message, move=move)
        return port.receive()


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


def test_a_slice_is_as_shareable_as_its_bounds():
    assert is_shareable(slice(1, None, 2))
    assert not is_shareable(slice([1]))
    assert is_shareable(make_shareable(slice([1])))


def test_a_frozen_model_is_as_shareable_as_its_fields():
    class Loose(pydantic.BaseModel):
        value: object

    class Frozen(Loose, frozen=True, extra="allow"):
        pass

    class Secretive(Frozen):
        _count: int = 0

    model = Frozen(value=Frozen(value=(1, 2)), more="x")
    assert Ractor(lambda: model.value.value).value(30) == (1, 2)
    for other in (Loose(value=1), Frozen(value=[]), Frozen(value=1, more=[]), Secretive(value=1)):
        assert not is_shareable(other)
    frozen = make_shareable(Frozen(value=[1]))
    assert is_shareable(frozen)
    assert frozen.model_copy(update={"more": 2}).model_dump() == {"value": [1], "more": 2}


@pytest.mark.parametrize(
    "array",
    [
        numpy.arange(6).reshape(2, 3).T,
        numpy.arange(9.0)[::2],
        numpy.array(["2020-01-02"], "datetime64[D]"),
        numpy.zeros((0, 2)),
        numpy.array(5),
    ],
)
def test_an_array_is_frozen_for_good(array):
    frozen = make_shareable({"table": array})["table"]
    assert (is_shareable(array), array.flags.writeable) == (False, True)
    for each in (frozen, frozen[...], copied(frozen)):
        assert is_shareable(each)
        numpy.testing.assert_array_equal(each, array, strict=True)
        with pytest.raises(ValueError, match="WRITEABLE"):
            each.flags.writeable = True


def test_an_array_that_could_still_change_is_not_shareable():
    view = numpy.arange(3)[:]
    view.flags.writeable = False
    assert not is_shareable(view)
    with pytest.raises(IsolationError, match="dtype object"):
        make_shareable(numpy.array([[], None], dtype=object))


def test_an_unnamed_ractor_goes_by_its_function():
    def divide(a, b):
        return a / b

    ractor = Ractor(functools.partial(divide, 1), 0)
    with pytest.raises(RemoteError, match=r"ractor \S+ \(divide\) raised ZeroDivisionError"):
        ractor.join(30)
    assert (ractor.name, "(divide)" in Ractor(repr, ractor).value(30)) == (None, True)


def test_select_says_which_port_is_closed():
    with Port() as closed:
        pass
    with pytest.raises(ClosedError) as caught:
        Ractor.select(Port(), closed)
    assert caught.value.port is closed
    assert repr(closed) in str(caught.value)

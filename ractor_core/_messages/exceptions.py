"""How an exception travels with its history: its traceback, and the exceptions behind it."""

from __future__ import annotations

import copyreg
import pickle
import traceback
from collections.abc import Callable, Iterator
from types import FunctionType, TracebackType
from typing import Any

from .._errors import RactorError
from .._values.introspection import attributes, set_attributes

Description = tuple[Any, ...]
_Pickle = Callable[[BaseException], bytes]
_Place = tuple[str, str, int]
_LONGEST_CHAIN = 50
_FIRST_LINE_NO_COLUMNS = b"\xef\x00" * 4  # In the format of `co_linetable`.


def reduce_exception(error: BaseException) -> Any:
    """Reduce an exception to its class, arguments and attributes, without its history."""
    if registered := copyreg.dispatch_table.get(type(error)):
        return registered(error)
    if not _needs_rebuilding(type(error)):
        return error.__reduce_ex__(pickle.HIGHEST_PROTOCOL)
    arguments = error.__reduce__()[1]
    return _new_exception, (type(error), arguments), attributes(error), None, None, set_attributes


def _needs_rebuilding(kind: type[BaseException]) -> bool:
    """Whether the class defines `__init__` but not how to pickle it.

    Pickle would call such a class with the exception's `args`, which is wrong for most of them.
    """
    return isinstance(kind.__init__, FunctionType) and not any(
        isinstance(getattr(kind, name), FunctionType) for name in ("__reduce__", "__reduce_ex__")
    )


def _new_exception(kind: type[BaseException], arguments: tuple[Any, ...]) -> BaseException:
    native: Any = next(base for base in kind.__mro__ if base.__module__ == "builtins")
    error: BaseException = native.__new__(kind, *arguments)
    native.__init__(error, *arguments)
    return error


def reduce_with_history(error: BaseException, pickled: _Pickle) -> Any:
    reduced = reduce_exception(error)
    if not error.__traceback__ and error.__cause__ is None and error.__context__ is None:
        return reduced
    if isinstance(reduced, str):  # It travels as a name.
        return reduced
    make, arguments, state, items, pairs, set_state = (*reduced, None, None, None, None)[:6]
    everything = (state, set_state, _history_of(error, pickled))
    return make, arguments, everything, items, pairs, _restore_exception


def _restore_exception(error: BaseException, everything: tuple[Any, ...]) -> None:
    state, set_state, history = everything
    if state is not None:
        (set_state or type(error).__setstate__)(error, state)
    _with_history(error, history)


def last_line(error: BaseException) -> str:
    try:
        text = str(error)
    except Exception:
        text = ""
    return f"{type(error).__qualname__}: {text}" if text else type(error).__qualname__


def describe(
    error: BaseException | None, pickled: _Pickle, before: tuple[int, ...] = ()
) -> Description | None:
    """Return a picklable description of an exception and its history.

    Each exception in the chain is pickled separately, so one that cannot be pickled does not lose
    the others.
    """
    if error is None or id(error) in before or len(before) > _LONGEST_CHAIN:
        return None
    try:
        copy: bytes | str = pickled(error)
    except Exception as problem:
        copy = str(problem)
    members = error.exceptions if isinstance(error, BaseExceptionGroup) else ()
    return (
        copy,
        last_line(error),
        _history_of(error, pickled, before),
        [describe(member, pickled, (*before, id(error))) for member in members],
    )


def _history_of(
    error: BaseException, pickled: _Pickle, before: tuple[int, ...] = ()
) -> Description:
    before = (*before, id(error))
    places = [
        (frame.f_code.co_filename, frame.f_code.co_name, line or 0)
        for frame, line in traceback.walk_tb(error.__traceback__)
    ]
    context = None if error.__suppress_context__ else error.__context__
    return places, describe(error.__cause__, pickled, before), describe(context, pickled, before)


def rebuild(description: Description, error: BaseException | None = None) -> BaseException:
    copy, line, history, members = description
    if error is None:
        try:
            if isinstance(copy, str):
                raise TypeError(copy)
            error = pickle.loads(copy)
        except Exception as problem:
            error = RactorError(line)
            error.add_note(f"This stands in for the original, which could not travel: {problem}")
    assert error is not None
    if isinstance(error, BaseExceptionGroup):
        for member, its_description in zip(error.exceptions, members, strict=False):
            if its_description:
                rebuild(its_description, member)
    return _with_history(error, history)


def _with_history(error: BaseException, history: Description) -> BaseException:
    places, cause, context = history
    # Past the class's own __setattr__, which a frozen dataclass's would refuse.
    if context:
        BaseException.__setattr__(error, "__context__", rebuild(context))
    if cause:
        BaseException.__setattr__(error, "__cause__", rebuild(cause))
    return BaseException.with_traceback(error, _traceback_through(places))


def _suspended() -> Iterator[None]:
    yield


def _traceback_through(places: list[_Place]) -> TracebackType | None:
    """Build a real traceback, so that any tool that prints one shows the remote lines."""
    entry = None
    for file, function, line in reversed(places):
        code = _suspended.__code__.replace(
            co_filename=file,
            co_name=function,
            co_qualname=function,
            co_firstlineno=line,
            co_linetable=_FIRST_LINE_NO_COLUMNS,
        )
        # A generator that has not started is the one source of frames that belong to no stack.
        entry = TracebackType(entry, FunctionType(code, {})().gi_frame, 0, line)
    return entry

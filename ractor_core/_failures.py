"""Carrying an exception to another ractor, with its traceback and the exceptions behind it."""

from __future__ import annotations

import traceback
from collections.abc import Iterator
from types import FunctionType, TracebackType
from typing import Any

from ._copying import decode, encode_for
from ._errors import RactorError
from ._link import PACKAGE_FOLDER

_Place = tuple[str, str, int]
_LONGEST_CHAIN = 50
_FIRST_LINE_NO_COLUMNS = b"\xef\x00" * 4  # In the format of `co_linetable`.


def summarize(error: BaseException) -> str:
    if isinstance(error, SystemExit):
        return f"called sys.exit({error.code!r}) and ended with exit code {exit_code(error)}"
    return f"raised {_last_line(error)}"


def exit_code(error: BaseException) -> int:
    code = error.code if isinstance(error, SystemExit) else 1
    return code & 0xFF if isinstance(code, int) else int(code is not None)


def without_our_frames(error: BaseException) -> BaseException:
    entry = error.__traceback__
    while entry and entry.tb_next and entry.tb_frame.f_code.co_filename.startswith(PACKAGE_FOLDER):
        entry = entry.tb_next
    return error.with_traceback(entry)


def pack_error(error: BaseException) -> bytes:
    """Each exception is packed apart, so that one that cannot travel spoils no other."""
    return encode_for(None, _describe(error, ()))


def unpack_error(packed: bytes) -> BaseException:
    return _rebuild(*decode(packed))


def _last_line(error: BaseException) -> str:
    try:
        text = str(error)
    except Exception:
        text = ""
    return f"{type(error).__qualname__}: {text}" if text else type(error).__qualname__


def _describe(error: BaseException | None, before: tuple[int, ...]) -> tuple[Any, ...] | None:
    if error is None or id(error) in before or len(before) > _LONGEST_CHAIN:
        return None
    before = (*before, id(error))
    try:
        copy: bytes | str = encode_for(None, error)
    except Exception as problem:
        copy = str(problem)
    places = [
        (frame.f_code.co_filename, frame.f_code.co_name, line or 0)
        for frame, line in traceback.walk_tb(error.__traceback__)
    ]
    members = error.exceptions if isinstance(error, BaseExceptionGroup) else ()
    hidden = error.__suppress_context__
    return (
        copy,
        _last_line(error),
        places,
        _describe(error.__cause__, before),
        None if hidden else _describe(error.__context__, before),
        [_describe(member, before) for member in members],
    )


def _rebuild(
    copy: bytes | str,
    last_line: str,
    places: list[_Place],
    cause: Any,
    context: Any,
    members: list[Any],
    error: BaseException | None = None,
) -> BaseException:
    if error is None:
        try:
            if isinstance(copy, str):
                raise TypeError(copy)
            error = decode(copy)
        except Exception as problem:
            error = RactorError(last_line)
            error.add_note(f"This stands in for the original, which could not travel: {problem}")
    assert error is not None
    if context:
        error.__context__ = _rebuild(*context)
    if cause:
        error.__cause__ = _rebuild(*cause)
    if isinstance(error, BaseExceptionGroup):
        for member, description in zip(error.exceptions, members, strict=False):
            if description:
                _rebuild(*description, error=member)  # type: ignore[misc]
    return error.with_traceback(_traceback_through(places))


def _suspended() -> Iterator[None]:
    yield


def _traceback_through(places: list[_Place]) -> TracebackType | None:
    """A real traceback, so that whatever prints or reports tracebacks shows the remote lines."""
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

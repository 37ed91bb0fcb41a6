"""Reporting to another ractor the exception that ended a ractor, a call or a task."""

from __future__ import annotations

from .._transport.keeper_link import PACKAGE_FOLDER
from .copying import decode, encode_for, pickle_bare_exception
from .exceptions import describe, last_line, rebuild


def summarize(error: BaseException) -> str:
    if isinstance(error, SystemExit):
        return f"called sys.exit({error.code!r}) and ended with exit code {exit_code(error)}"
    return f"raised {last_line(error)}"


def exit_code(error: BaseException) -> int:
    code = error.code if isinstance(error, SystemExit) else 1
    return code & 0xFF if isinstance(code, int) else int(code is not None)


def without_our_frames(error: BaseException) -> BaseException:
    entry = error.__traceback__
    while entry and entry.tb_next and entry.tb_frame.f_code.co_filename.startswith(PACKAGE_FOLDER):
        entry = entry.tb_next
    return error.with_traceback(entry)


def pack_error(error: BaseException) -> bytes:
    """Encode an exception. One that cannot be copied arrives as a RactorError with its text."""
    return encode_for(None, describe(error, pickle_bare_exception))


def unpack_error(packed: bytes) -> BaseException:
    return rebuild(decode(packed))

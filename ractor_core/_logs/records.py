"""Packs a log record into a message. A field that cannot be copied is sent as its repr."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Iterator
from typing import Any

from .._messages.copying import decode, encode_for
from .._messages.failures import pack_error, unpack_error

_PLAIN = (str, int, float, bool, type(None))
_formatter = logging.Formatter()


def pack(record: logging.LogRecord) -> tuple[Any, ...]:
    fields = {**vars(record), "msg": record.getMessage(), "args": None, "exc_info": None}
    if type(record.msg) is dict and not record.args:
        fields["msg"] = record.msg  # Formatters of structured logs look inside it.
    error = None
    if record.exc_info and record.exc_info[1] is not None:
        fields["exc_text"] = record.exc_text or _formatter.formatException(record.exc_info)
        error = pack_error(record.exc_info[1])
    copies = {}
    for name, value in fields.items():
        if type(value) not in _PLAIN:
            fields[name] = repr(value)
            with contextlib.suppress(Exception):
                copies[name] = encode_for(None, value)
    return fields, copies, error


def unpack(
    fields: dict[str, Any], copies: dict[str, bytes], error: bytes | None
) -> logging.LogRecord:
    for name, copy in copies.items():
        with contextlib.suppress(Exception):
            fields[name] = decode(copy)
    if error:
        raised = unpack_error(error)
        fields["exc_info"] = (type(raised), raised, raised.__traceback__)
    return logging.makeLogRecord(fields)


def handlers_for(logger: logging.Logger | None) -> Iterator[tuple[logging.Handler, str]]:
    """Yield each handler of a logger, with a description that is the same in every ractor."""
    while logger:
        for handler in list(logger.handlers):
            stream = getattr(getattr(handler, "stream", None), "name", None)
            target = getattr(handler, "baseFilename", stream)
            yield handler, f"{logger.name} {type(handler).__qualname__} {target}"
        logger = logger.parent if logger.propagate else None

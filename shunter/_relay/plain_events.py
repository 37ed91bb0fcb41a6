"""Events and errors in forms that can go between a worker and the main ractor."""

import operator
import pickle
from collections.abc import Iterable
from typing import Any

from starlette.types import Message

# Two messages of our own. A question holds an "event" that uvicorn may refuse. Its verdict holds
# the packed "error" or None, and whether the response "is_complete".
QUESTION = "shunter.question"
VERDICT = "shunter.verdict"

_AS_THEY_ARE = frozenset((bytes, str, int, bool, float, type(None)))
_FLAGS = frozenset(("more_body", "trailers", "more_trailers"))
_VALUES = frozenset(("type", "status", "body", "bytes", "text", "code", "reason", "subprotocol"))


def plain_event(event: Message) -> Message:
    """Copy an event into built-in types, because the main ractor has none of the application's.

    What is wrong with the event stays wrong in the copy, so that uvicorn raises for it.
    """
    plain: Message = {}
    for key, value in event.items():
        if key in _VALUES:
            plain[key] = value if type(value) in _AS_THEY_ARE else _plain(value)
        elif key in _FLAGS:
            plain[key] = bool(value)
        elif key == "headers" and value is not None:
            plain[key] = [_plain_header(header) for header in value]
        elif key == "links" and value is not None:
            plain[key] = [_plain(link) for link in value]
        elif key in ("headers", "links"):
            plain[key] = None
    return plain


def _plain_header(header: Iterable[object]) -> tuple[object, object]:
    name, value = header
    if type(name) is bytes and type(value) is bytes:
        return name, value
    return _plain(name), _plain(value)


def _plain(value: Any) -> object:
    if type(value) in _AS_THEY_ARE:
        return value
    if isinstance(value, str):
        return str.__str__(value)
    if hasattr(value, "__index__"):
        return operator.index(value)
    try:
        return bytes(memoryview(value))
    except TypeError:
        return object()


def pack_error(error: Exception) -> bytes:
    try:
        packed = pickle.dumps(error)
        unpack_error(packed)
    except Exception:  # its class is not made from its `args`
        return pickle.dumps(RuntimeError(f"{type(error).__name__}: {error}"))
    return packed


def unpack_error(packed: bytes) -> Exception:
    error: Exception = pickle.loads(packed)
    return error

"""Finds the listeners that could change a connection without the query cache seeing it.

These are the listeners that SQLAlchemy hands the driver's own cursor or connection. The others,
such as those of `begin` or `before_execute`, get a `Connection`. They run for a hit as for a miss,
and the cache sees what they do with it as it sees what the application does.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from sqlalchemy import Connection

from ._listener_code import only_observes
from ._writes import note_statement

_DIALECT_EVENTS = (
    "do_connect", "do_execute", "do_execute_no_params", "do_executemany", "do_setinputsizes",
)  # fmt: skip
# After the pool's other events, the connection is closed.
_POOL_EVENTS = (
    "connect", "first_connect", "checkout", "checkin", "reset", "soft_invalidate", "detach",
)  # fmt: skip
_POOL_ARGUMENTS = (0, 1, 2)
# The connection, the cursor, the parameters and the context. Argument 2 is the SQL.
_CURSOR_ARGUMENTS = (0, 1, 3, 4)


def suspect_listener(connection: Connection) -> str | None:
    """Describe a listener that could reach the driver's connection, if there is one."""
    for event, listener in _suspects(connection):
        name = getattr(listener, "__qualname__", type(listener).__qualname__)
        code = getattr(listener, "__code__", None)
        place = f" ({code.co_filename}:{code.co_firstlineno})" if code else ""
        return f"the {event} listener {name}{place}"
    return None


def _suspects(connection: Any) -> Iterator[tuple[str, object]]:
    for registered in connection.dispatch.before_cursor_execute:
        # SQLAlchemy leaves it unwrapped if it has `retval=True`, and so may rewrite the SQL.
        listener = _unwrap(registered, "orig_fn")
        if listener is registered or not _is_harmless(listener, _CURSOR_ARGUMENTS):
            yield "before_cursor_execute", listener
    for listener in connection.dispatch.after_cursor_execute:
        if not _is_harmless(listener, _CURSOR_ARGUMENTS):
            yield "after_cursor_execute", listener
    for event in _DIALECT_EVENTS:
        for listener in getattr(connection.dialect.dispatch, event):
            yield event, listener
    for event in _POOL_EVENTS:
        for registered in getattr(connection.engine.pool.dispatch, event):
            listener = _unwrap(registered, "fn")  # as with `once=True` or `named=True`
            if not _is_harmless(listener, _POOL_ARGUMENTS):
                yield event, listener


def _is_harmless(listener: object, off_limits: tuple[int, ...]) -> bool:
    return (
        listener is note_statement
        # SQLAlchemy's own, which set up each new connection.
        or _module_of(listener) in ("sqlalchemy.engine.create", "sqlalchemy.engine.default")
        or only_observes(listener, off_limits)
    )


def _unwrap(listener: Any, variable: str) -> object:
    """Return the function in this variable of a SQLAlchemy wrapper, or else the listener itself."""
    if _module_of(listener).startswith("sqlalchemy."):
        names = listener.__code__.co_freevars
        if variable in names:
            return listener.__closure__[names.index(variable)].cell_contents
    return listener


def _module_of(function: object) -> str:
    return str(getattr(function, "__globals__", {}).get("__name__"))

"""Whether the application's listeners have a say in what a statement answers.

A hit calls none of those that run around the cursor, which is right only if they merely look on.
"""

from __future__ import annotations

import inspect
import weakref
from collections.abc import Callable
from typing import Any

from sqlalchemy import Connection

from ._writes import announce_unless_reading

_DIALECT_EVENTS = ("do_execute", "do_execute_no_params", "do_setinputsizes")
# What SQLAlchemy puts around a listener that has no `retval=True`, to ignore what it returns.
_IGNORES_THE_RESULT = "wrap_before_cursor_execute"
_WAYS_TO_SEND = frozenset(
    {"execute", "executemany", "executescript", "exec_driver_sql", "callproc", "copy"}
)
_SENDS_BY_NAME = _WAYS_TO_SEND - {"copy"}

# Engines that differ only in their execution options share a dialect.
_caught: weakref.WeakSet[object] = weakref.WeakSet()


def listeners_of(connection: Connection) -> list[Callable[..., Any]]:
    dispatch: Any = connection.dispatch
    every = (*dispatch.before_cursor_execute, *dispatch.after_cursor_execute)
    return [it for it in every if _plain(it) is not announce_unless_reading]


def may_interfere(connection: Connection) -> bool:
    dialect: Any = connection.dialect
    dispatch: Any = connection.dispatch
    return (
        dialect in _caught
        or (dialect._has_events and any(getattr(dialect.dispatch, it) for it in _DIALECT_EVENTS))
        or not all(map(_result_is_ignored, dispatch.before_cursor_execute))
        # It may send something only now and then, as when the tenant has changed.
        or any(_SENDS_BY_NAME.intersection(_names_in(it)) for it in listeners_of(connection))
    )


def note_interference(connection: Connection) -> None:
    """A listener was seen to send a statement or change the parameters, and may do so again."""
    _caught.add(connection.dialect)


def _result_is_ignored(listener: object) -> bool:
    return getattr(getattr(listener, "__code__", None), "co_name", "") == _IGNORES_THE_RESULT


def _plain(listener: Any) -> Any:
    if _result_is_ignored(listener):
        cells = dict(zip(listener.__code__.co_freevars, listener.__closure__, strict=True))
        return cells["orig_fn"].cell_contents if "orig_fn" in cells else listener
    return listener


def _names_in(listener: Callable[..., Any]) -> tuple[str, ...]:
    code = getattr(inspect.unwrap(_plain(listener)), "__code__", None)
    return code.co_names if code else ()


class _WatchedCursor:
    """A driver's cursor that counts the chances it gave to send something. One is SQLAlchemy's."""

    cursor: Any
    sendings: int

    def __init__(self, cursor: Any) -> None:
        vars(self).update(cursor=cursor, sendings=0)

    def __getattr__(self, name: str) -> Any:
        if name in _WAYS_TO_SEND or name == "connection":
            vars(self)["sendings"] += 1
        return getattr(self.cursor, name)

    def __setattr__(self, name: str, value: object) -> None:
        setattr(self.cursor, name, value)


class _WatchedParameters(dict[str, Any]):
    """To set one to the value that it has is a sign too: the next tenant's will be another."""

    were_set = False

    def __setitem__(self, name: str, value: object) -> None:
        self.were_set = True
        super().__setitem__(name, value)

    def update(self, *args: Any, **kwargs: Any) -> None:
        self.were_set = True
        super().update(*args, **kwargs)


class Watch:
    """Sees what the listeners do with the cursor and the parameters of one statement."""

    def __init__(self, context: Any) -> None:
        self._context = context
        self._cursor = context.cursor = _WatchedCursor(context.cursor)
        context.parameters = [
            _WatchedParameters(it) if type(it) is dict else it for it in context.parameters
        ]

    def end(self) -> bool:
        """Return whether they did more than look."""
        context = self._context
        were_set = any(getattr(it, "were_set", False) for it in context.parameters)
        context.cursor = self._cursor.cursor
        context.parameters = [
            dict(it) if type(it) is _WatchedParameters else it for it in context.parameters
        ]
        return were_set or self._cursor.sendings > 1

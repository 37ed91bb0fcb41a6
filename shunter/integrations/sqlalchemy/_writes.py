"""Noticing every way in which an execution may write, by whichever engine.

The listeners are on SQLAlchemy's classes: a session's engine may be chosen late, by `configure()`
or `get_bind()`, and other engines may lead to the same database.
"""

from __future__ import annotations

import contextlib
import functools
import sys
import threading
import weakref
from collections.abc import Callable
from types import FrameType
from typing import Any

from sqlalchemy import Connection, Engine, Pool, event

from ..._process import executor
from ._reads import is_plain_read


class Writes:
    """Those of one execution."""

    def __init__(self) -> None:
        self.listeners: list[Callable[[], None]] = []
        self.has_ended = False
        self.has_had_the_driver = False

    def announce(self) -> None:
        for listener in self.listeners:
            listener()

    def end(self) -> None:
        self.has_ended = True
        self.listeners = []

    @property
    def may_go_unseen(self) -> bool:
        """SQLAlchemy hears nothing of what is done with a driver's own connection. One that is
        open outside any execution, as a global is, may be used by all of them."""
        if self.has_had_the_driver or not _lent:
            return self.has_had_the_driver
        with _lending:
            lent = list(_lent.items())
        return any(it.is_valid and (taker is None or taker.has_ended) for it, taker in lent)


writes = executor.local(Writes, Writes.end)
# The pools' connections that the application has got hold of, and in which execution.
_lent: weakref.WeakKeyDictionary[Any, Writes | None] = weakref.WeakKeyDictionary()
_lending = threading.RLock()


@functools.cache
def watch_for_writes() -> None:
    # Only afterwards is the SQL final, and only beforehand is a statement sure to be reported.
    for name in ("before_cursor_execute", "after_cursor_execute"):
        event.listen(Engine, name, announce_unless_reading)
    for name in ("rollback", "rollback_twophase"):
        event.listen(Engine, name, _announce)
    # No event comes after a commit, and none when the driver's connection is handed out.
    for name in ("_commit_impl", "_commit_twophase_impl"):
        setattr(Connection, name, _announcing(getattr(Connection, name)))
    Pool.connect = _lending_out(Pool.connect)  # type: ignore[method-assign, assignment]
    getter = _lending_out(vars(Connection)["connection"].fget)
    Connection.connection = property(getter)  # type: ignore[method-assign, assignment]


def announce_unless_reading(connection: Connection, cursor: object, sql: str, *_: object) -> None:
    if not is_plain_read(sql):
        _announce()


def _announce(*_: object) -> None:
    if current := _of_this_execution():
        current.announce()


def _of_this_execution() -> Writes | None:
    if executor.active:
        with contextlib.suppress(RuntimeError):  # it has ended since, in another thread
            return writes.get()
    return None


def _announcing(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def call(*args: Any, **kwargs: Any) -> Any:
        try:
            return method(*args, **kwargs)
        finally:
            _announce()

    return call


def _lending_out(method: Callable[[Any], Any]) -> Callable[[Any], Any]:
    @functools.wraps(method)
    def call(self: object) -> Any:
        connection = method(self)
        if not _keeps_it_to_itself(sys._getframe().f_back):
            if taker := _of_this_execution():
                taker.has_had_the_driver = True
            with _lending:
                _lent[connection] = taker
        return connection

    return call


def _keeps_it_to_itself(caller: FrameType | None) -> bool:
    """The async methods that hand one out ask from a greenlet of their own, so have no caller."""
    while caller is not None and caller.f_code.co_name == "raw_connection":
        caller = caller.f_back
    module = caller.f_globals.get("__name__", "") if caller else ""
    return module.startswith(("sqlalchemy.engine.", "sqlalchemy.dialects."))

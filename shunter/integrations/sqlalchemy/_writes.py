"""Notices every write that this process makes through SQLAlchemy, by whichever engine.

A request can wait for a write in any thread or task, even one that began long before it and takes
its work from a queue. Nothing tells which writes it waited for, so each one outdates every cache.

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

from ..._libraries import reloader_internals
from ..._process import executor
from ._reads import is_plain_read

_HAS_WRITTEN = "shunter.has_written"

_last_write = object()
# The pools' connections that the application has got hold of.
_lent: weakref.WeakSet[Any] = weakref.WeakSet()
_lending = threading.RLock()
# Set in an execution that took one. It may go on using the driver's object after giving it back.
took_the_driver = executor.local(threading.Event)


def last_write() -> object:
    """Return a token that stays the same object until the next write."""
    return _last_write


def is_driver_lent() -> bool:
    """Whether the application has a driver's own connection, of which SQLAlchemy hears nothing."""
    if not _lent:
        return False
    with _lending:
        return any(connection.is_valid for connection in list(_lent))


@functools.cache
def watch_for_writes() -> None:
    # Only afterwards is the SQL final, and only beforehand is a statement sure to be reported.
    for name in ("before_cursor_execute", "after_cursor_execute"):
        event.listen(Engine, name, note_statement)
    for name in ("rollback", "rollback_twophase"):
        event.listen(Engine, name, _note_rollback)
    # No event comes after a commit, and none when the driver's connection is handed out.
    for owner, name, replacement in (
        (Connection, "_commit_impl", _as_a_write(Connection._commit_impl)),
        (Connection, "_commit_twophase_impl", _as_a_write(Connection._commit_twophase_impl)),
        (Connection, "connection", property(_lending_out(vars(Connection)["connection"].fget))),
        (Pool, "connect", _lending_out(Pool.connect)),
    ):
        reloader_internals.MonkeyPatch(owner, name, replacement).open()


def note_statement(connection: Connection, cursor: object, sql: str, *_: object) -> None:
    if not is_plain_read(sql):
        connection.info[_HAS_WRITTEN] = True
        _note_write()


def _note_rollback(connection: Connection, *_: object) -> None:
    """Count a rollback as a write if it may have undone one.

    Most requests end with a rollback that undoes nothing, which must not clear other caches.
    """
    if connection.closed or connection.invalidated or connection.info.pop(_HAS_WRITTEN, False):
        _note_write()


def _note_write() -> None:
    global _last_write
    _last_write = object()


def _as_a_write(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def call(*args: Any, **kwargs: Any) -> Any:
        try:
            return method(*args, **kwargs)
        finally:
            _note_write()

    return call


def _lending_out(method: Callable[[Any], Any]) -> Callable[[Any], Any]:
    @functools.wraps(method)
    def call(self: object) -> Any:
        connection = method(self)
        if not _keeps_it_to_itself(sys._getframe().f_back):
            with contextlib.suppress(RuntimeError):  # no execution is active
                took_the_driver.get().set()
            with _lending:
                _lent.add(connection)
            _note_write()  # it may have been given back by the time that a cache next looks
        return connection

    return call


def _keeps_it_to_itself(caller: FrameType | None) -> bool:
    """Return whether the caller is SQLAlchemy itself, and not the application.

    The async methods that hand a connection out run in a greenlet of their own, so have no caller.
    """
    while caller is not None and caller.f_code.co_name == "raw_connection":
        caller = caller.f_back
    module = caller.f_globals.get("__name__", "") if caller else ""
    return module.startswith(("sqlalchemy.engine.", "sqlalchemy.dialects."))

"""--fast: closing the idle connections of pools that open new ones by themselves.

A connection that stays open is no danger: its descriptor rules the checkpoint out.
"""

import asyncio
import contextlib
import gc
import sys
import traceback
import weakref
from types import FrameType, ModuleType
from typing import Any

from .. import _cpython
from .._libraries import reloader_internals

# An import inside one of these may come while it uses a connection that looks idle.
_LIBRARIES = ("sqlalchemy.", "django.db.", "redis.")
_CLOSING_SECONDS = 1
# The databases and temporary tables that would be lost with a connection to SQLite.
_IN_MEMORY = """
    SELECT name FROM pragma_database_list WHERE file = '' AND name != 'temp'
    UNION ALL SELECT name FROM sqlite_temp_master
"""


class Pools(reloader_internals.Listener):
    """Finds the pools of SQLAlchemy, Django and redis-py that an import uses."""

    def __init__(self, is_enabled: bool) -> None:
        self._is_enabled = is_enabled
        # SQLAlchemy's record of each connection, with its event loop if the driver is async.
        self._records: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()
        self._redis_pools: weakref.WeakSet[Any] = weakref.WeakSet()
        self._has_used_sqlite = False
        self._hooks = contextlib.ExitStack()
        handlers = {"socket.connect": self._on_connect, "sqlite3.connect": self._on_sqlite}
        for event, handler in handlers.items() if is_enabled else ():
            reloader_internals.subscribe(event, handler)
            self._hooks.callback(reloader_internals.unsubscribe, event, handler)

    def close(self) -> None:
        self._hooks.close()

    def after_module(
        self, module: ModuleType, is_project: bool, error: BaseException | None
    ) -> None:
        if self._is_enabled and module.__name__ == "sqlalchemy" and not (is_project or error):
            # The other kinds of pool keep no connection, or one that may hold the whole database.
            listener = module.pool.QueuePool, "checkin", self._on_checkin
            module.event.listen(*listener)
            self._hooks.callback(module.event.remove, *listener)

    def _on_checkin(self, connection: Any, record: Any) -> None:
        is_async = hasattr(connection, "run_async")
        self._records[record] = asyncio._get_running_loop() if is_async else None

    def _on_connect(self, caller: FrameType, arguments: tuple[Any, ...]) -> None:
        for frame, _ in traceback.walk_stack(caller):
            place = reloader_internals.module_of(frame), frame.f_code.co_name
            if place == ("redis.connection", "get_connection"):
                self._redis_pools.add(frame.f_locals["self"])

    def _on_sqlite(self, caller: FrameType, arguments: tuple[Any, ...]) -> None:
        self._has_used_sqlite = True

    def close_idle_connections(self) -> None:
        callers = (
            reloader_internals.module_of(it) for it, _ in traceback.walk_stack(sys._getframe())
        )
        if not self._is_enabled or any(it.startswith(_LIBRARIES) for it in callers):
            return
        for record, loop in list(self._records.items()):
            if loop and _is_idle(record):
                _close_async(record, loop)
        if _cpython.other_threads():  # One of them could take a connection as it is being closed.
            return
        for record, loop in list(self._records.items()):
            if not loop and _is_idle(record):
                _close(record)
        for pool in self._redis_pools:
            pool.disconnect(inuse_connections=False)
        if handler := getattr(sys.modules.get("django.db"), "connections", None):
            for database in filter(_is_django_idle, handler.all(initialized_only=True)):
                database.close()  # Django leaves an in-memory database open.
        if self._has_used_sqlite:  # A connection that was dropped unclosed is in a reference cycle.
            self._has_used_sqlite = False
            gc.collect()


def _is_idle(record: Any) -> bool:
    return record.dbapi_connection is not None and record.fairy_ref is None


def _close(record: Any) -> None:
    """Close a connection of SQLAlchemy's, unless that would lose data."""
    connection = record.dbapi_connection
    if any("sqlite" in it.__module__ for it in type(connection).__mro__):
        with contextlib.closing(connection.cursor()) as cursor:
            cursor.execute(_IN_MEMORY)
            if cursor.fetchall():
                return
    record.close()


def _close_async(record: Any, loop: asyncio.AbstractEventLoop) -> None:
    """Close a connection on its own loop if that is still open, because asyncpg needs that one."""
    if not loop.is_closed() and (loop.is_running() or asyncio.all_tasks(loop)):
        return  # The app's tasks must not run yet.
    if loop.is_closed() and type(record.driver_connection).__module__.startswith("asyncpg"):
        return  # Nobody can use or close it any more, as in a cold start.
    thread = getattr(record.driver_connection, "_thread", None)  # aiosqlite's
    with contextlib.ExitStack() as stack:
        if loop.is_closed():
            loop = stack.enter_context(contextlib.closing(asyncio.SelectorEventLoop()))
        closing = sys.modules["sqlalchemy.util"].greenlet_spawn(_close, record)
        loop.run_until_complete(asyncio.wait_for(closing, _CLOSING_SECONDS))
    if thread and record.dbapi_connection is None:
        thread.join(_CLOSING_SECONDS)


def _is_django_idle(database: Any) -> bool:
    """Whether a connection of Django's is open, with neither a transaction nor an open cursor."""
    if database.connection is None or database.in_atomic_block or not database.autocommit:
        return False
    kinds = [sys.modules["django.db.backends.utils"].CursorWrapper]
    for kind in kinds:
        kinds += kind.__subclasses__()
    wrappers = (it for it in gc.get_referrers(*kinds) if type(it) in kinds)
    return all(_is_closed(it.cursor, database) for it in wrappers if it.db is database)


def _is_closed(cursor: Any, database: Any) -> bool:
    if database.vendor != "sqlite":
        return bool(getattr(cursor, "closed", cursor.connection is None))
    try:  # SQLite's cursor tells only by which error it raises. This call runs nothing.
        database.Database.Cursor.executemany(cursor, "", None)
    except (TypeError, database.Database.ProgrammingError) as error:
        return not isinstance(error, TypeError)
    return False

"""The query cache of one session.

It keeps the driver's rows under the final SQL and parameters. All that the ORM does before and
after (autoflush, loader criteria, the identity map, result types) happens for a hit as for a miss.
"""

from __future__ import annotations

import contextlib
import copy
import itertools
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

from sqlalchemy import Connection, Engine, event

from ..._process import executor
from ._patches import Patches
from ._reads import IMMUTABLE, fingerprint, is_plain_read

_MOST_ROWS = 1000

Rows = Sequence[Sequence[Any]]

_caches = executor.local(list["QueryCache"])


def watch_for_writes(engine: Engine) -> None:
    """An execution also sees what it writes through its other sessions and connections."""
    if not event.contains(engine, "before_cursor_execute", _clear_unless_reading):
        event.listen(engine, "before_cursor_execute", _clear_unless_reading)
        for name in ("commit", "commit_twophase", "rollback", "rollback_twophase"):
            event.listen(engine, name, _clear_this_execution)


def _clear_unless_reading(connection: Connection, cursor: object, sql: str, *_: object) -> None:
    if not is_plain_read(sql):
        _clear_this_execution()


def _clear_this_execution(*_: object) -> None:
    if executor.active:
        with contextlib.suppress(RuntimeError):  # it has ended since, in another thread
            for cache in _caches.get():
                cache.clear()


class QueryCache:
    def __init__(self, patches: Patches, size: int) -> None:
        self._size = size
        # The cursor's description and rows, least recently used first.
        self._results: dict[Hashable, tuple[Any, Rows]] = {}
        # No event of SQLAlchemy's can answer a statement before it is logged as sent.
        patches.for_connections["_exec_single_context"] = self._execute
        patches.for_connections["_exec_insertmany_context"] = self._afresh
        patches.after_transaction.append(self.clear)
        patches.intercept(dict.fromkeys(("refresh", "expire", "expire_all"), self._afresh))
        patches.intercept({"flush": self._flush, "_autoflush": self._autoflush})
        self._is_autoflushing = False
        _caches.get().append(self)

    def clear(self) -> None:
        # A new dict, so that a read which another thread has begun is stored in the old one.
        self._results = {}

    def _afresh(self, method: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        self.clear()
        return method(*args, **kwargs)

    def _flush(self, flush: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        if not self._is_autoflushing:
            self.clear()
        return flush(*args, **kwargs)

    def _autoflush(self, autoflush: Callable[[], None], /) -> None:
        """One comes before every query, so it clears the cache only by what it writes."""
        self._is_autoflushing = True
        try:
            autoflush()
        finally:
            self._is_autoflushing = False

    def _execute(self, send: Callable[..., Any], dialect: object, context: Any, *rest: Any) -> Any:
        try:
            if _needs_the_database(context):
                self.clear()
            elif (key := _key(context)) is not None:
                results = self._results
                if (found := results.pop(key, None)) is not None:
                    description, rows = results[key] = found
                    context.cursor = _Replay(context.cursor, description, _copied(rows))
                    return context._setup_result_proxy()
                context.post_exec = lambda: self._record(results, key, context)
            return send(dialect, context, *rest)
        except BaseException:
            self.clear()  # the transaction may have failed, and no later read may hide that
            raise

    def _record(
        self, results: dict[Hashable, tuple[Any, Rows]], key: Hashable, context: Any
    ) -> None:
        """Called in place of `post_exec`, once the statement has run and before any row is read."""
        del context.post_exec
        context.post_exec()
        cursor = context.cursor
        if (description := cursor.description) is None:
            return
        rows = cursor.fetchmany(_MOST_ROWS + 1)
        context.cursor = _Replay(cursor, description, rows, has_more=len(rows) > _MOST_ROWS)
        if len(rows) <= _MOST_ROWS:
            with contextlib.suppress(TypeError, copy.Error):  # a handle to something in the server
                results[key] = description, _copied(rows)
            if len(results) > self._size:
                del results[next(iter(results))]


def _needs_the_database(context: Any) -> bool:
    """What these read may be newer than what is kept, so they clear the cache as writes do."""
    options = context.execution_options
    statement = getattr(context.compiled, "statement", None)
    return (
        not is_plain_read(context.statement)
        or not options.get("query_cache", True)
        # SQLite has no FOR UPDATE to show in the SQL.
        or getattr(statement, "_for_update_arg", None) is not None
        or getattr(options.get("_sa_orm_load_options"), "_populate_existing", False)
    )


def _key(context: Any) -> Hashable | None:
    options = context.execution_options
    is_streamed = context._is_server_side or options.get("stream_results")
    if is_streamed or options.get("yield_per") or context.executemany:
        return None
    try:
        return context.root_connection, context.statement, fingerprint(context.parameters)
    except TypeError:
        return None


def _copied(rows: Rows) -> Rows:
    """Drivers give lists and dicts for arrays and JSON, and the application may change those."""
    return [
        tuple([value if type(value) in IMMUTABLE else copy.deepcopy(value) for value in row])
        for row in rows
    ]


class _Replay:
    """A driver's cursor that gives these rows, and then its own if it has more."""

    def __init__(
        self, cursor: Any, description: Any, rows: Iterable[Any], has_more: bool = False
    ) -> None:
        self._cursor = cursor
        self.description = description
        self._rows = itertools.chain(rows, iter(cursor.fetchone, None) if has_more else ())

    def fetchone(self) -> Any:
        return next(self._rows, None)

    def fetchmany(self, size: int | None = None) -> list[Any]:
        return list(itertools.islice(self._rows, self._cursor.arraysize if size is None else size))

    def fetchall(self) -> list[Any]:
        return list(self._rows)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cursor, name)

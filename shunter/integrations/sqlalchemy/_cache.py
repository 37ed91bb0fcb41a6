"""The query cache of one session.

It keeps the driver's rows under the final SQL and parameters. All that the ORM does before and
after (autoflush, loader criteria, the identity map, result types) happens for a hit as for a miss.
"""

from __future__ import annotations

import contextlib
import copy
import functools
import logging
from collections.abc import Callable, Hashable
from typing import Any

from ._listeners import suspect_listener
from ._patches import Patches
from ._reads import fingerprint, is_plain_read
from ._replay import Answer, Replay
from ._writes import is_driver_lent, last_write, took_the_driver

logger = logging.getLogger("shunter.sqlalchemy")

_MOST_ROWS = 1000


class QueryCache:
    def __init__(self, patches: Patches, size: int) -> None:
        self._size = size
        # Least recently used first.
        self._results: dict[Hashable, Answer] = {}
        # No event of SQLAlchemy's can answer a statement before it is logged as sent.
        patches.for_connections["_exec_single_context"] = self._execute
        patches.for_connections["_exec_insertmany_context"] = self._clear_and_call
        patches.after_transaction.append(self.clear)
        patches.intercept(dict.fromkeys(("refresh", "expire", "expire_all"), self._clear_and_call))
        patches.intercept({"flush": self._flush, "_autoflush": self._autoflush})
        self._is_autoflushing = False
        self._last_write = last_write()
        self._took_the_driver = took_the_driver.get()

    def clear(self) -> None:
        # A new dict, so that a read which another thread has begun is stored in the old one.
        self._results = {}

    def _clear_and_call(self, method: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        self.clear()
        return method(*args, **kwargs)

    def _flush(self, flush: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        if not self._is_autoflushing:
            self.clear()
        return flush(*args, **kwargs)

    def _autoflush(self, autoflush: Callable[[], None], /) -> None:
        """Autoflush without clearing the cache, unless it writes. One comes before every query."""
        self._is_autoflushing = True
        try:
            autoflush()
        finally:
            self._is_autoflushing = False

    def _execute(self, send: Callable[..., Any], dialect: object, context: Any, *rest: Any) -> Any:
        if self._last_write is not (latest := last_write()):
            self._last_write = latest
            self.clear()
        try:
            if _needs_the_database(context) or self._may_miss_a_change(context.root_connection):
                self.clear()
            elif (key := _key(context)) is not None:
                results = self._results
                if (answer := results.pop(key, None)) is not None:
                    results[key] = answer
                    context.cursor = Replay(context.cursor, answer.copy())
                    return context._setup_result_proxy()
                self._prepare_to_record(key, context)
            else:  # a parameter of an unknown type may even be SQL, as psycopg2's AsIs is
                self.clear()
            return send(dialect, context, *rest)
        except BaseException:
            self.clear()  # the transaction may have failed, and no later read may hide that
            raise

    def _may_miss_a_change(self, connection: Any) -> bool:
        if listener := suspect_listener(connection):
            _warn_once(f"on an engine with {listener}, which could reach the driver's connection")
            return True
        if self._took_the_driver.is_set() or is_driver_lent():
            _warn_once("while the application holds a driver's own connection")
            return True
        return False

    def _prepare_to_record(self, key: Hashable, context: Any) -> None:
        results = self._results

        def post_exec() -> None:
            """Record the rows, after the statement and its listeners but before any is read."""
            del context.post_exec
            context.post_exec()
            if _is_all_in_the_cursor(context):
                self._record(results, key, context)

        context.post_exec = post_exec

    def _record(self, results: dict[Hashable, Answer], key: Hashable, context: Any) -> None:
        answer = Answer.read(context.cursor, _MOST_ROWS + 1)
        has_more = len(answer.rows) > _MOST_ROWS
        context.cursor = Replay(context.cursor, answer, has_more)
        if not has_more:
            with contextlib.suppress(TypeError, copy.Error):  # a handle to something in the server
                results[key] = answer.copy()
            if len(results) > self._size:
                del results[next(iter(results))]


@functools.cache
def _warn_once(when: str) -> None:
    logger.warning(
        "The query cache is off %s. The cache would not see a write or a change of tenant made"
        " there, and could give stale rows or another tenant's.",
        when,
    )


def _needs_the_database(context: Any) -> bool:
    """Return whether the statement must bypass the cache.

    Such a statement may read newer data than the cache has, so it clears the cache as a write does.
    """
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
    # A connection's transaction can end without the session's, as by `connection().rollback()`.
    transaction = context.root_connection.get_transaction()
    if transaction is None or not transaction.is_active:
        return None
    try:
        return transaction, context.statement, fingerprint(context.parameters)
    except TypeError:
        return None


def _is_all_in_the_cursor(context: Any) -> bool:
    """Return whether the cursor alone has the whole result, so that it can be replayed.

    Some dialects move the rows or their count elsewhere, in a step that a cache hit leaves out.
    """
    return (
        context.cursor.description is not None
        and "cursor_fetch_strategy" not in vars(context)
        and getattr(context, "_rowcount", None) is None
        and not getattr(context.compiled, "has_out_parameters", False)
    )

"""Taking a session back from an execution that has ended.

Cancelling a request does not stop the thread that runs its endpoint, and a task may outlive the
request that began it. Closing the session under such a straggler would hand the pool a connection
in mid-statement, and the straggler could go on to commit the second half of work whose first half
was rolled back. So a call in progress may finish, no other may begin, and then the session closes.
"""

from __future__ import annotations

import asyncio
import contextlib
import contextvars
import threading
from collections.abc import Awaitable, Callable, Iterator
from concurrent.futures import Future
from typing import TYPE_CHECKING, Any, NoReturn

from .._execution import can_await
from ._patches import Patches

if TYPE_CHECKING:
    from sqlalchemy.ext.asyncio import AsyncSession

# Every other way to reach the database, such as a Query or a lazy load, goes through one of these.
# `execute` would not do for the first: SQLModel's sessions go round it by super().
_SESSION_WORK = (
    "_execute_internal", "flush", "commit", "connection", "begin",
    "bulk_save_objects", "bulk_insert_mappings", "bulk_update_mappings",
)  # fmt: skip
# `with session.begin():` ends through the transaction's own methods.
_TRANSACTION_WORK = ("commit", "prepare")
_CONNECTION_WORK = ("execute", "scalar", "exec_driver_sql")

# The lease of the call that this thread or task is in. What that call calls is a part of it.
_calling: contextvars.ContextVar[Lease | None] = contextvars.ContextVar("lease", default=None)


class Lease:
    def __init__(self, patches: Patches) -> None:
        self._patches = patches
        self._mutex = threading.Lock()
        self._calls = 0
        self._last_thread = threading.get_ident()
        self._has_ended = False
        # Done once the lease has ended and the last call has returned.
        self._idle = _uncancellable_future()
        tidying = dict.fromkeys(("rollback", "close"), self._clean_up)
        patches.intercept(dict.fromkeys(_SESSION_WORK, self._work) | tidying)
        patches.for_transactions |= dict.fromkeys(_TRANSACTION_WORK, self._work) | tidying
        patches.for_connections |= dict.fromkeys(_CONNECTION_WORK, self._work)

    def _work(self, method: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        if _calling.get() is self:
            return method(*args, **kwargs)
        with self._mutex:
            if self._has_ended:
                _refuse()
            self._calls += 1
            self._last_thread = threading.get_ident()
        token = _calling.set(self)
        try:
            return method(*args, **kwargs)
        finally:
            with self._mutex:
                self._calls -= 1
                is_last = self._has_ended and not self._calls
            if is_last:
                self._idle.set_result(None)
            _calling.reset(token)

    def _clean_up(self, method: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        """Call rollback() or close(), or do nothing if the lease has ended, which does both."""
        try:
            return self._work(method, *args, **kwargs)
        except _Ended:
            return None

    def _stop_calls(self) -> bool:
        """Refuse further calls, and return whether the session is idle already."""
        with self._mutex:
            self._has_ended = True
            return not self._calls

    def end(self) -> Awaitable[None] | None:
        """Close a sync session. Await the result, if there is one."""
        closed = _uncancellable_future()

        def close(_: object = None) -> None:
            try:
                with self._closing():
                    self._patches.session.close()
            except BaseException as error:
                closed.set_exception(error)
            else:
                closed.set_result(None)

        if not self._stop_calls():
            self._idle.add_done_callback(close)
        elif self._would_block_the_loop():
            # Not a pool's thread: all of those may be waiting for this very connection.
            run = contextvars.copy_context().run
            threading.Thread(target=run, args=[close], name="shunter closing a session").start()
        else:
            close()
        if closed.done() or not can_await():
            return closed.result()
        return asyncio.wrap_future(closed)

    def _would_block_the_loop(self) -> bool:
        """Return whether the session has to be closed in a thread, to keep the loop free.

        A session that was used on the loop's own thread is closed there, as SQLite may require.
        """
        is_elsewhere = self._last_thread != threading.get_ident()
        return is_elsewhere and self._patches.session.in_transaction() and can_await()

    async def aend(self, session: AsyncSession) -> None:
        if not self._stop_calls():
            await asyncio.wrap_future(self._idle)
        with self._closing():
            await session.close()

    @contextlib.contextmanager
    def _closing(self) -> Iterator[None]:
        token = _calling.set(self)
        try:
            yield
        finally:
            _calling.reset(token)
            self._patches.remove(leaving=dict.fromkeys(_SESSION_WORK, _refuse))


class _Ended(RuntimeError):
    pass


def _refuse(*args: object, **kwargs: object) -> NoReturn:
    raise _Ended(
        "this session's execution has ended, and what it had not committed is rolled back: give"
        " work that may outlive its parent an execution of its own, with executor.wrap(fresh=True)"
    )


def _uncancellable_future() -> Future[None]:
    """Return a future that is not cancelled when its waiter is."""
    future: Future[None] = Future()
    future.set_running_or_notify_cancel()
    return future

"""A lock that ractors share. The keeper grants it in order, and frees it when its holder ends."""

from __future__ import annotations

import contextlib
import functools
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

from .._errors import RactorError
from .._transport.keeper_link import Question, link
from .._values.shareable import Shareable
from .._waiting.interrupts import uninterruptible
from .._waiting.waits import NotYet, answer_to, await_, wait

# For each lock that this ractor holds: the ticket, and the thread and task that took it.
_held: dict[int, tuple[int, int, object]] = {}


class Lock(Shareable):
    """Keeps out other ractors, threads and tasks alike. It is not re-entrant."""

    __slots__ = ("_id",)

    def __init__(self) -> None:
        self._id = link.new_id()

    @uninterruptible
    def acquire(self, timeout: float | None = None) -> bool:
        """Wait for the lock and return True, or raise TimeoutError."""
        with self._queueing(timeout, blocks_thread=True) as attempt:
            wait(attempt, timeout, "a lock")
        return True

    @uninterruptible
    async def aacquire(self, timeout: float | None = None) -> bool:
        with self._queueing(timeout, blocks_thread=False) as attempt:
            await await_(attempt, timeout, "a lock")
        return True

    @uninterruptible
    def release(self) -> None:
        if (held := _held.pop(self._id, None)) is None:
            raise RactorError("this ractor does not hold the lock")
        link.tell("release", self._id, held[0])

    def locked(self) -> bool:
        return link.connected and bool(link.call("locked", self._id))

    @contextlib.contextmanager
    def _queueing(
        self, timeout: float | None, blocks_thread: bool
    ) -> Iterator[Callable[[], Question | NotYet]]:
        thread, task = threading.get_ident(), _current_task()
        held = _held.get(self._id)
        if held and timeout is None and held[1] == thread and (blocks_thread or held[2] is task):
            raise RactorError("this would wait for ever: the lock is held here already")
        ticket = link.new_id()
        try:
            yield functools.partial(answer_to, link.ask("acquire", self._id, ticket))
        except BaseException:
            link.tell_if_connected("release", self._id, ticket)
            raise
        _held[self._id] = (ticket, thread, task)

    @uninterruptible
    def __enter__(self) -> None:
        self.acquire()

    @uninterruptible
    def __exit__(self, *exception: object) -> None:
        self.release()

    @uninterruptible
    async def __aenter__(self) -> None:
        await self.aacquire()

    @uninterruptible
    async def __aexit__(self, *exception: object) -> None:
        self.release()

    def __reduce__(self) -> tuple[Any, ...]:
        return _find_lock, (self._id,)

    def __eq__(self, other: object) -> bool:
        return self._id == other._id if isinstance(other, Lock) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._id)


def _find_lock(number: int) -> Lock:
    lock = Lock.__new__(Lock)
    lock._id = number
    return lock


def holder_of(lock: Lock) -> object:
    """Return the task, or else the thread's ident, that holds the lock in this ractor, or None."""
    _, thread, task = _held.get(lock._id, (None, None, None))
    return thread if task is None else task


def _current_task() -> object:
    try:
        return sys.modules["asyncio"].current_task()
    except (KeyError, RuntimeError):
        return None


link.on_new_identity.append(_held.clear)

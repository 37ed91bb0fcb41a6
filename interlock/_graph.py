"""The wait-for graph of every interlock and lock in the process. Guarded by the mutex."""

from __future__ import annotations

import asyncio
import contextlib
import threading
import time
from abc import abstractmethod
from collections import OrderedDict
from collections.abc import Iterable, Iterator

from ._cpython import running_loop
from ._errors import DeadlockError
from ._holds import Hold, Holdable, Owner, calling_line, chain, current_task

waits: dict[Wait, None] = {}
# The holds of locks, each with the line that took it.
lock_holds: dict[Hold, str] = {}
# For a hold, the waits that must end before it can.
_stalled: dict[Hold, dict[Wait, None]] = {}
# For a thread, the blocking wait that has stopped its event loop.
_frozen: dict[int, Wait] = {}


class Wait:
    """One thread's or task's place in a queue."""

    def __init__(
        self, resource: Resource, hold: Hold, blocking: bool, rejoining: bool = False
    ) -> None:
        self.resource = resource
        self.hold = hold
        # A rejoining wait asks for no new hold. Its owner stepped aside for a load or unload, and
        # now waits to run again.
        self.rejoining = rejoining
        self.blocking = blocking
        self.loop = running_loop()
        self.freezes_loop = blocking and self.loop is not None
        self.thread = threading.get_ident()
        self.task = current_task()
        self.since = time.monotonic()
        self.line = calling_line()
        self.queue: Queue | None = None
        self.granted = False
        self.error: DeadlockError | None = None
        self.stalls = tuple(self._surrounding_holds())
        if blocking:
            self._sleep_lock = threading.Lock()
            self._sleep_lock.acquire()
        self._future: asyncio.Future[None] | None = None

    def _surrounding_holds(self) -> Iterator[Hold]:
        """Yield the holds that cannot end during this wait: the caller's and its execution's."""
        mine: dict[Holdable, Hold | Owner] = {self.resource: self.hold.owner or self.hold}
        for hold in chain(self.hold.outer):
            owner = hold.owner or hold
            shared = hold.resource.is_inherited and mine.setdefault(hold.resource, owner) is owner
            if shared or (hold.thread == self.thread and (self.blocking or hold.task is self.task)):
                yield hold

    @property
    def is_orphaned(self) -> bool:
        """Whether the waiting task's loop is closed, so that a hold granted to it would be lost."""
        return not self.blocking and self.loop is not None and self.loop.is_closed()

    def sleep(self, seconds: float | None) -> None:
        self._sleep_lock.acquire(
            timeout=-1 if seconds is None else min(seconds, threading.TIMEOUT_MAX)
        )

    async def asleep(self, seconds: float | None) -> None:
        loop = asyncio.get_running_loop()
        self._future = loop.create_future()
        timer = None if seconds is None else loop.call_later(seconds, self._resolve)
        try:
            await self._future
        finally:
            if timer is not None:
                timer.cancel()

    def wake(self) -> None:
        if self.blocking or self.loop is None:
            self._sleep_lock.release()
        elif self.loop is running_loop():
            self._resolve()
        else:
            with contextlib.suppress(RuntimeError):  # the loop has been closed
                self.loop.call_soon_threadsafe(self._resolve)

    def _resolve(self) -> None:
        if self._future is not None and not self._future.done():
            self._future.set_result(None)


# Unlike a dict, this finds its first key in constant time however many were removed.
Queue = OrderedDict[Wait, None]


class Resource(Holdable):
    """The base class of an interlock's or a lock's state, with the queueing that they share.

    A subclass decides who is granted the resource.
    """

    def __init__(self) -> None:
        self.waiting = 0
        # The waits that were in the last long-wait report, and are waiting still.
        self.reported: set[Wait] = set()

    @abstractmethod
    def try_take(self, hold: Hold) -> bool:
        """Grant the hold and return True if that needs no wait. Otherwise change nothing."""

    @abstractmethod
    def queue_for(self, wait: Wait) -> Queue: ...

    @abstractmethod
    def give_up(self, hold: Hold) -> None: ...

    @abstractmethod
    def admit_waiters(self) -> None:
        """Grant every wait that can be granted."""

    @abstractmethod
    def blockers(self, wait: Wait) -> Iterable[Hold | Wait]:
        """Return the holds and waits that must end first. All waits in a queue have the same."""

    @abstractmethod
    def take(self, hold: Hold) -> None: ...

    def rejoin(self, hold: Hold, blocking: bool) -> Wait | None:
        """Queue the caller, if it must wait to go on after giving up or failing to get a hold."""
        return None

    def enqueue(self, wait: Wait) -> None:
        wait.queue = self.queue_for(wait)
        wait.queue[wait] = None
        if wait.freezes_loop:
            # This wait blocks an event loop, so it goes first: tasks of that loop that are ahead of
            # it in the queue could not run when their turn came.
            wait.queue.move_to_end(wait, last=False)
            _frozen[wait.thread] = wait
        self.waiting += 1
        waits[wait] = None
        for hold in wait.stalls:
            _stalled.setdefault(hold, {})[wait] = None

    def dequeue(self, wait: Wait) -> None:
        assert wait.queue is not None
        del wait.queue[wait], waits[wait]
        wait.queue = None
        self.waiting -= 1
        self.reported.discard(wait)
        if wait.freezes_loop:
            _frozen.pop(wait.thread, None)
        for hold in wait.stalls:
            del _stalled[hold][wait]
            if not _stalled[hold]:
                del _stalled[hold]

    def grant(self, wait: Wait) -> None:
        self.dequeue(wait)
        if wait.is_orphaned:
            return
        if not wait.rejoining:
            wait.hold.since = time.monotonic()
            self.take(wait.hold)
        wait.granted = True
        wait.wake()


def frozen_waits() -> list[Wait]:
    return list(_frozen.values())


def find_cycle(start: Wait) -> list[tuple[Wait, Hold | Wait]] | None:
    """Return the deadlock that `start` is part of, as (wait, blocker) pairs, or None."""
    if not _could_close_cycle(start):
        return None
    reached_by: dict[Wait, tuple[Wait, Hold | Wait]] = {}
    searched: set[int] = set()
    pending = [start]
    while pending:
        wait = pending.pop()
        if id(wait.queue) in searched:
            continue
        searched.add(id(wait.queue))
        for blocker in wait.resource.blockers(wait):
            for cause in _waits_behind(blocker):
                if cause is start:
                    path = [(wait, blocker)]
                    while path[-1][0] is not start:
                        path.append(reached_by[path[-1][0]])
                    return path[::-1]
                if cause not in reached_by:
                    reached_by[cause] = (wait, blocker)
                    pending.append(cause)
    return None


def _could_close_cycle(wait: Wait) -> bool:
    """Whether the wait could be part of a cycle.

    This cheap test avoids most searches, which would cost n squared for a queue of n owners.
    """
    resource = wait.resource
    if _frozen:
        return True
    if resource.is_inherited and resource.waiting == len(waits):
        return False  # one interlock's rules make no cycle by themselves
    # Nobody waits for a runner that has nothing yet.
    return bool(wait.stalls) or wait.hold.owner is not None


def _waits_behind(blocker: Hold | Wait) -> Iterator[Wait]:
    if isinstance(blocker, Wait):
        yield blocker
    else:
        yield from _stalled.get(blocker, ())
    task = blocker.task
    if task is not None and blocker.thread in _frozen and not task.done():
        yield _frozen[blocker.thread]

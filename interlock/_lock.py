"""A named mutex for threads and tasks, which shares the interlock's deadlock detection."""

from __future__ import annotations

from ._errors import LockOrderError
from ._graph import Queue, Resource, Wait, lock_holds
from ._holds import Hold, calling_line, chain, current_task, innermost, mutex
from ._waiting import Sleeps, acquiring, block, settle, suspend


class LockHold(Hold):
    __slots__ = ("line", "rank")

    def __init__(self, state: LockState, name: str, rank: int | None) -> None:
        self.resource = state
        self.kind = f"lock {name}"
        self.label = None
        self.live = False
        self.rank = rank
        self.line = calling_line()
        self.place()


class LockState(Resource):
    is_inherited = False

    def __init__(self) -> None:
        super().__init__()
        self.holder: Hold | None = None
        self.queue = Queue()

    def try_take(self, hold: Hold) -> bool:
        if self.holder is None:
            self.take(hold)
        return hold.live

    def take(self, hold: Hold) -> None:
        assert isinstance(hold, LockHold)
        hold.live = True
        self.holder = hold
        lock_holds[hold] = hold.line

    def give_up(self, hold: Hold) -> None:
        hold.end()
        self.holder = None
        del lock_holds[hold]

    def queue_for(self, wait: Wait) -> Queue:
        return self.queue

    def admit_waiters(self) -> None:
        while self.holder is None and self.queue:
            self.grant(next(iter(self.queue)))

    def blockers(self, wait: Wait) -> list[Hold]:
        return self.holds()

    def holds(self) -> list[Hold]:
        holder = self.holder
        return [] if holder is None else [holder]


class Lock:
    """A fair mutex for threads and tasks that shows in reports and refuses to deadlock.

    It belongs to the one thread or task that took it, and is not re-entrant. Ranked locks must
    be taken in rising order of rank. `timeout` limits every wait that is not given its own.
    """

    def __init__(self, name: str, rank: int | None = None, *, timeout: float | None = None) -> None:
        if not isinstance(name, str):
            raise TypeError(f"a lock's name must be a string, not {name!r}")
        if rank is not None and not isinstance(rank, int | float):
            raise TypeError(f"the rank of lock {name} must be a number or None, not {rank!r}")
        self.name = name
        self.rank = rank
        self._timeout = timeout
        self._state = LockState()

    def __repr__(self) -> str:
        rank = "" if self.rank is None else f" rank={self.rank}"
        return f"<Lock {self.name!r}{rank} {'locked' if self.locked() else 'unlocked'}>"

    def locked(self) -> bool:
        return self._state.holder is not None

    def acquire(self, *, timeout: float | None = None) -> bool:
        """Return True, or raise TimeoutError, DeadlockError or LockOrderError."""
        block(self._acquiring(True, timeout))
        return True

    async def aacquire(self, *, timeout: float | None = None) -> bool:
        await suspend(self._acquiring(False, timeout))
        return True

    def release(self) -> None:
        holder = self._state.holder
        if holder is not None and holder not in chain(innermost.get()):
            # A task that has ended took it for its awaiter, as `wait_for(lock.aacquire())` may.
            task = holder.task
            if task is None or not (task.done() or task is current_task()):
                raise RuntimeError(
                    f"cannot release lock {self.name}: it is held by another thread or task"
                )
        self._release()

    def __enter__(self) -> None:
        self.acquire()

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        # A block may end in another thread than it began in, as FastAPI's dependencies do.
        self._release()

    async def __aenter__(self) -> None:
        await self.aacquire()

    async def __aexit__(self, kind: object, error: object, traceback: object) -> None:
        self._release()

    def _acquiring(self, blocking: bool, timeout: float | None) -> Sleeps:
        hold = LockHold(self._state, self.name, self.rank)
        if self.rank is not None:
            for held in chain(hold.outer):
                if not isinstance(held, LockHold) or held.resource is self._state:
                    continue
                if held.rank is not None and held.rank >= self.rank and held.has_same_caller(hold):
                    raise LockOrderError(
                        f"{hold.kind} (rank {self.rank}) is asked for at {hold.line} by the holder"
                        f" of {held.kind} (rank {held.rank}), taken at {held.line}:"
                        " take locks in rising order of rank"
                    )
        return acquiring(self._state, hold, blocking, self._timeout if timeout is None else timeout)

    def _release(self) -> None:
        with mutex:
            if self._state.holder is None:
                raise RuntimeError(f"cannot release lock {self.name}: it is not held")
            self._state.give_up(self._state.holder)
            settle(self._state)

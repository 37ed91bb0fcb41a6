"""The Interlock class, and the blocks that its methods return."""

from __future__ import annotations

from asyncio import current_task
from threading import get_ident
from time import monotonic
from typing import Literal

from ._cpython import running_loop
from ._holds import LOADING, PERMIT, RUNNING, UNLOADING, Hold, innermost, mutex, numbers
from ._reports.snapshot import OwnerSnapshot, snapshot
from ._reports.stack_cache import StackCache
from ._rules import State
from ._waiting import Sleeps, acquiring, block, releasing, settle, suspend

# How a new hold relates to the holds in the context that it inherits. A "member" is part of their
# execution, a "child" has an execution of its own under theirs, and an "unrelated" hold ignores
# them.
Relation = Literal["member", "child", "unrelated"]


class Block(Hold):
    """One `with` or `async with` block on an interlock."""

    __slots__ = ("relation", "timeout")

    resource: State
    relation: Relation
    timeout: float | None

    def __enter__(self) -> None:
        if not self._run_alone():
            block(self._acquiring(blocking=True))

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        if not self._leave_alone():
            block(self._releasing(blocking=True))

    async def __aenter__(self) -> None:
        if not self._run_alone():
            await suspend(self._acquiring(blocking=False))

    async def __aexit__(self, kind: object, error: object, traceback: object) -> None:
        if not self._leave_alone():
            await suspend(self._releasing(blocking=False))

    def _run_alone(self) -> bool:
        """Try the fast path, without the mutex, for an outermost running block that need not wait.

        We join `lone_runners` and then read `is_uncontended`; a loader or unloader clears that flag
        and then reads `lone_runners`. So at least one of us sees the other.
        """
        outer = innermost.get()
        if outer is not None and (outer.live or outer.outer is not None):
            return False
        state = self.resource
        if self.number or self.kind is not RUNNING or not state.is_uncontended:
            return False
        loop = running_loop()
        self.task = None if loop is None else current_task(loop)
        self.thread = get_ident()
        self.since = monotonic()
        self.number = next(numbers)
        self.outer = self.owner = None
        state.lone_runners[self] = True
        if state.is_uncontended:
            self.live = True
            innermost.set(self)
            return True
        with mutex:
            del state.lone_runners[self]
            settle(state)
        self.number = 0
        return False

    def _leave_alone(self) -> bool:
        """Try to release the hold without the mutex, and return whether that worked.

        This races with a task that wants to share the hold. Whichever pops the hold from
        `lone_runners` first wins.
        """
        state = self.resource
        if not state.lone_runners.pop(self, False):
            return False
        if self.outer is None:  # what end() does, without the call
            self.live = False
            self.task = None
        else:
            self.end()
        if not state.is_uncontended:
            with mutex:
                settle(state)
        return True

    def _acquiring(self, blocking: bool) -> Sleeps:
        if self.number:
            raise RuntimeError(f"each block needs its own call of {self.kind}()")
        self.place()
        if self.relation == "unrelated":
            self.outer = None
        with mutex:
            self.resource.assign_owner(self, fresh=self.relation == "child")
        return acquiring(self.resource, self, blocking, self.timeout)

    def _releasing(self, blocking: bool) -> Sleeps:
        # A permit never waits to begin, so its time limit is for its end.
        timeout = self.timeout if self.kind is PERMIT else None
        return releasing(self.resource, self, blocking, timeout)


def _block(state: State, kind: str, label: str | None, timeout: float | None) -> Block:
    """Create a Block. This function takes half the time that an `__init__` would."""
    made = Block()
    made.resource = state
    made.kind = kind
    made.label = label
    made.timeout = timeout
    made.relation = "member"
    made.live = False
    made.number = 0
    return made


class Interlock:
    """Keeps running code apart from the loading and unloading of code.

    Its owners are executions: tasks and `to_thread` calls share the hold of the block in which
    they were started, and a plain thread is an owner of its own. Each method gives a block for
    `with` or `async with`, which raises TimeoutError if it has waited for `timeout` seconds.
    """

    def __init__(self) -> None:
        self._state = State()

    def running(self, label: str | None = None, timeout: float | None = None) -> Block:
        """Run application code. Shared and re-entrant. Reports show the label."""
        return _block(self._state, RUNNING, label, timeout)

    def loading(self, timeout: float | None = None) -> Block:
        """Load code, once every other owner has left, permits loads, or waits for a turn too."""
        return _block(self._state, LOADING, None, timeout)

    def unloading(self, timeout: float | None = None) -> Block:
        """Unload code, once every other owner has left or waits to unload too."""
        return _block(self._state, UNLOADING, None, timeout)

    def permit_concurrent_loads(self, timeout: float | None = None) -> Block:
        """Let others load, but never unload, while this owner waits for something else.

        The block must touch nothing that may be loading. Its end waits for a load in progress.
        """
        return _block(self._state, PERMIT, None, timeout)

    def snapshot(self) -> list[OwnerSnapshot]:
        """Return every owner that holds or awaits this interlock or any Lock, oldest first.

        Safe to call from any thread or signal handler, whatever is stuck.
        """
        return snapshot([self._state], StackCache())

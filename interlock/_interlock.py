from __future__ import annotations

from asyncio import _get_running_loop, current_task
from threading import get_ident
from time import monotonic
from typing import Literal

from ._holds import LOADING, PERMIT, RUNNING, UNLOADING, Hold, innermost, mutex, numbers
from ._snapshot import OwnerSnapshot, snapshot
from ._state import State
from ._waiting import Sleeps, acquiring, block, releasing, settle, suspend

# How a hold stands to those whose context it inherits: part of their execution, a child with an
# execution of its own, or a stranger.
Kinship = Literal["member", "child", "stranger"]


class Block(Hold):
    """One `with` or `async with` block on an interlock."""

    __slots__ = ("kinship", "timeout")

    resource: State

    def __init__(self, state: State, kind: str, label: str | None, timeout: float | None) -> None:
        self.resource = state
        self.kind = kind
        self.label = label
        self.timeout = timeout
        self.kinship: Kinship = "member"
        self.live = False
        self.number = 0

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
        """The usual case, made short: an outermost running block, with nobody in its way."""
        outer = innermost.get()
        if outer is not None and (outer.live or outer.outer is not None):
            return False
        if self.number or self.kind is not RUNNING:
            return False
        state = self.resource
        loop = _get_running_loop()
        self.task = None if loop is None else current_task(loop)
        self.thread = get_ident()
        self.since = monotonic()
        self.number = next(numbers)
        self.outer = self.owner = None
        with mutex:
            if state.waiting or state.exclusive:
                self.number = 0
                return False
            self.live = True
            state.lone_runners[self] = None
        innermost.set(self)
        return True

    def _leave_alone(self) -> bool:
        state = self.resource
        with mutex:
            if self not in state.lone_runners or self.outer is not None:
                return False
            del state.lone_runners[self]
            self.live = False
            self.task = None
            if state.waiting:
                settle(state)
        return True

    def _acquiring(self, blocking: bool) -> Sleeps:
        if self.number:
            raise RuntimeError(f"each block needs its own call of {self.kind}()")
        self.place()
        if self.kinship == "stranger":
            self.outer = None
        with mutex:
            self.resource.assign_owner(self, fresh=self.kinship == "child")
        return acquiring(self, blocking, self.timeout)

    def _releasing(self, blocking: bool) -> Sleeps:
        # A permit never waits to begin, so its time limit is for its end.
        return releasing(self, blocking, self.timeout if self.kind is PERMIT else None)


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
        return Block(self._state, RUNNING, label, timeout)

    def loading(self, timeout: float | None = None) -> Block:
        """Load code, once every other owner has left, permits loads, or waits for a turn too."""
        return Block(self._state, LOADING, None, timeout)

    def unloading(self, timeout: float | None = None) -> Block:
        """Unload code, once every other owner has left or waits to unload too."""
        return Block(self._state, UNLOADING, None, timeout)

    def permit_concurrent_loads(self, timeout: float | None = None) -> Block:
        """Let others load, but never unload, while this owner waits for something else.

        The block must touch nothing that may be loading. Its end waits for a load in progress.
        """
        return Block(self._state, PERMIT, None, timeout)

    def snapshot(self) -> list[OwnerSnapshot]:
        """Every owner that holds or awaits this interlock or any Lock, oldest first.

        Safe to call from any thread or signal handler, whatever is stuck.
        """
        return snapshot([self._state])

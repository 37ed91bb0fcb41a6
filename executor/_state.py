"""What an executor and its executions know of each other.

Executor and Execution add the behaviour to these two classes. As subclasses they reach the state
with no step in between, which every request would pay for.
"""

from __future__ import annotations

import asyncio
import threading
from collections.abc import Callable
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, Protocol

from ._callbacks import CallbackPlan, Registration

if TYPE_CHECKING:
    from interlock import Interlock
    from interlock._internal_api import Block, Relation

_values_lock = threading.RLock()


class Gate(Protocol):
    """Can make new executions wait. `parent` is the execution that is active around the new one."""

    def hold_back(self, execution: object, parent: object) -> None: ...

    async def ahold_back(self, execution: object, parent: object) -> None: ...


class ExecutorState:
    def __init__(self, interlock: Interlock | None) -> None:
        self.interlock = interlock
        self._plan = CallbackPlan(())
        self._context: ContextVar[ExecutionState | None] = ContextVar(
            "executor.current", default=None
        )
        # An execution joins `_live` before it looks for a gate, and leaves after its last
        # callback. So whoever sets a gate and then reads `_live` misses no execution.
        self._live: set[ExecutionState] = set()
        self._gate: Gate | None = None

    def _current(self) -> ExecutionState | None:
        execution = self._context.get()
        if execution is None or execution._live:
            return execution
        successor = execution._successor
        return successor if successor is not None and successor._live else None


class ExecutionState:
    __slots__ = (
        "__weakref__",
        "_closers",
        "_executor",
        "_hold",
        "_is_bare",
        "_label",
        "_live",
        "_outside",
        "_parent",
        "_plan",
        "_relation",
        "_request",
        "_runner",
        "_successor",
        "_timeout",
        "_used",
        "_values",
    )  # fmt: skip

    _executor: ExecutorState
    _relation: Relation
    _label: str | None
    _timeout: float | None
    _used: bool
    _live: bool
    # The callbacks to call at the end. None before the execution begins, and from the moment that
    # it starts to complete.
    _plan: CallbackPlan | None
    _hold: Block | None
    # `_parent` is the nearest execution that was running around this one when it began. If there
    # was one, `_outside` is the context variable's earlier value, which is restored at the end.
    _parent: ExecutionState | None
    _outside: ExecutionState | None
    # Once it has ended: the execution that its context belongs to instead. See ExecutionSeries.
    _successor: ExecutionState | None
    # For a server's use: the request that it was begun for.
    _request: Any
    # The states of hooks and the values of locals and caches; and how to close the locals.
    _values: dict[object, Any] | None
    _closers: list[Callable[[], object]] | None
    _runner: asyncio.Runner | None
    # Whether it is known to have no callbacks, hold, parent or values.
    _is_bare: bool

    def _call_complete(self, step: Registration) -> object:
        if step.kind != "hook":
            return step.target()
        if self._values is not None and step in self._values:
            return step.target.complete(self._values[step])
        return None  # its run was never reached, or failed

    def _deactivate(self) -> None:
        # Contexts keep ended executions, so an ended execution must keep next to nothing.
        self._live = False
        self._values = self._request = None
        executor = self._executor
        executor._live.discard(self)
        if self._hold is not None:
            self._hold.__exit__(None, None, None)  # the end of running never waits
        if self._parent is not None:
            if executor._context.get() is self:
                executor._context.set(self._outside)
            self._parent = self._parent._nearest_running()
            self._outside = None
        if self._runner is not None:
            self._runner.close()

    def _nearest_request(self) -> Any:
        execution = self
        while execution._request is None and execution._parent is not None:
            execution = execution._parent
        return execution._request

    def _nearest_running(self) -> ExecutionState | None:
        execution: ExecutionState | None = self
        while execution is not None and not execution._live:
            execution = execution._successor or execution._parent
        return execution


def values_of(execution: ExecutionState) -> dict[object, Any]:
    """Return the execution's dict of values, created on first use since most need none."""
    values = execution._values
    if values is None:
        with _values_lock:
            if execution._closers is None:
                execution._is_bare = False
                execution._closers = []
                execution._values = {}
            values = execution._values
    return {} if values is None else values  # None if the execution has just ended

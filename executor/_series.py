"""Executions that follow one another under one long-lived handler, such as a WebSocket's."""

from __future__ import annotations

import asyncio
import weakref
from typing import TYPE_CHECKING, Any

from ._execution import Execution, new_execution
from ._state import ExecutionState, ExecutorState

if TYPE_CHECKING:
    from interlock._internal_api import Relation


class ExecutionSeries:
    """Runs one execution at a time, each in the context of the task that began it.

    A handler may receive its messages in a helper task, as `asyncio.wait_for` does, and one task
    cannot change the context of another. So when a helper task begins the next execution, the
    execution that it inherited from the handler points to the new one until the new one ends.
    """

    def __init__(self, executor: ExecutorState, label: str | None) -> None:
        self._executor = executor
        self._label = label
        self._execution: Execution | None = None
        self._stand_in: ExecutionState | None = None
        self._began_in: weakref.WeakKeyDictionary[
            ExecutionState, weakref.ref[asyncio.Task[Any]]
        ] = weakref.WeakKeyDictionary()
        self._closed = False

    async def begin(self, timeout: float | None = None, *, unrelated: bool = False) -> None:
        await self.end()
        if self._closed:
            return
        task = asyncio.current_task()
        assert task is not None
        inherited = self._executor._context.get()
        began_in = None if inherited is None else self._began_in.get(inherited)
        handler = None if began_in is None else began_in()
        if handler is task or handler is None:
            inherited = None
        relation: Relation = "unrelated" if unrelated or inherited is not None else "child"
        execution = new_execution(self._executor, relation, self._label, timeout, None)
        await execution.__aenter__()
        if self._closed or self._execution is not None:  # another task was quicker
            await execution.acomplete()
            return
        self._execution, self._stand_in = execution, inherited
        self._began_in[execution] = weakref.ref(task)
        if inherited is not None:
            inherited._successor = execution
            if inherited._hold is not None and execution._hold is not None:
                inherited._hold.outer = execution._hold
                execution._hold.task = handler  # its stack is the one worth showing

    async def end(self, error: BaseException | None = None) -> None:
        execution, stand_in = self._execution, self._stand_in
        if execution is None:
            return
        self._execution = self._stand_in = None
        if stand_in is not None:
            stand_in._successor = None
            if stand_in._hold is not None:
                stand_in._hold.outer = None
        try:
            await execution.acomplete(error)
        finally:
            # Locks that the handler took meanwhile are chained to the hold that has just ended.
            # Link that hold back to the handler's.
            if stand_in is not None and execution._hold is not None:
                execution._hold.outer = stand_in._hold

    async def close(self, error: BaseException | None = None) -> None:
        self._closed = True
        await self.end(error)

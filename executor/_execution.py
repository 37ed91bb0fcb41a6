"""One piece of work, from its run callbacks to its complete callbacks.

Every request comes through here, so each phase begins as a plain loop over sync callbacks. When
one returns something else or fails, a generator takes over and yields whatever must be awaited;
a blocking and an async driver do that in their own ways.
"""

from __future__ import annotations

import asyncio
import contextlib
import functools
import inspect
from collections.abc import Callable, Coroutine, Iterator
from typing import TYPE_CHECKING, Any, TypeVar, cast

from ._awaiting import PendingResult, await_all, refusal
from ._callbacks import CallbackPlan, Registration, is_async, is_generator, name_of
from ._completion import Completion
from ._cpython import running_loop
from ._state import ExecutionState, ExecutorState, values_of

if TYPE_CHECKING:
    from interlock._internal_api import Block, Relation

F = TypeVar("F", bound=Callable[..., Any])


class Execution(ExecutionState):
    """What `wrap` and `run` return: a block for `with` or `async with`, and a decorator."""

    __slots__ = ()

    def _start(self, in_block: bool = True) -> None:
        executor = self._executor
        if not self._prepare():
            return
        plan = executor._plan
        try:
            if plan.first_async and in_block and running_loop() is not None:
                raise refusal(plan.first_async)
            if executor._gate is not None or executor.interlock is not None:
                self._be_admitted()
            steps = self._activate()
            if steps is not None:
                self._block_on_all(steps)
        except BaseException as error:
            try:
                self.complete(error)
            finally:
                executor._live.discard(self)
            raise

    __enter__ = _start

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        steps = self._finish(error)
        if steps is not None:
            self._block_on_all(steps)

    async def __aenter__(self) -> None:
        if self._prepare():
            await self._astart()

    async def __aexit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        steps = self._finish(error)
        if steps is not None:
            await await_all(steps)

    def __call__(self, function: F) -> F:
        if is_generator(function):
            raise TypeError(
                f"cannot wrap the generator {name_of(function)}, which runs only when it is"
                " iterated: wrap the code that iterates over it"
            )
        wrap = functools.partial(
            new_execution, self._executor, self._relation, self._label, self._timeout, None
        )

        def blocking(*args: Any, **kwargs: Any) -> Any:
            with wrap():
                result = function(*args, **kwargs)
            # A lambda, or another decorator, may hide an async function whose body is yet to run.
            return finishing(result) if inspect.iscoroutine(result) else result

        async def finishing(coroutine: Coroutine[Any, Any, Any]) -> Any:
            with contextlib.closing(coroutine):
                async with wrap():
                    return await coroutine

        async def suspending(*args: Any, **kwargs: Any) -> Any:
            async with wrap():
                return await function(*args, **kwargs)

        wrapper = suspending if is_async(function) else blocking
        return cast(F, functools.wraps(function)(wrapper))

    def complete(self, error: BaseException | None = None) -> None:
        """End the execution; only the first call does. `error` is for the on_error callbacks."""
        self.__exit__(None, error, None)

    async def acomplete(self, error: BaseException | None = None) -> None:
        await self.__aexit__(None, error, None)

    async def _astart(self) -> None:
        executor = self._executor
        try:
            if (gate := executor._gate) is not None:
                await gate.ahold_back(self, self._active_parent())
            if (hold := self._ask_for_hold()) is not None:
                await hold.__aenter__()
            steps = self._activate()
            if steps is not None:
                await await_all(steps)
        except BaseException as error:
            try:
                await self.acomplete(error)
            finally:
                executor._live.discard(self)
            raise

    def _be_admitted(self) -> None:
        if (gate := self._executor._gate) is not None:
            gate.hold_back(self, self._active_parent())
        if (hold := self._ask_for_hold()) is not None:
            hold.__enter__()

    def _active_parent(self) -> ExecutionState | None:
        return None if self._parent is None else self._executor._current()

    def _ask_for_hold(self) -> Block | None:
        interlock = self._executor.interlock
        if interlock is not None:
            self._hold = interlock.running(self._label, self._timeout)
            self._hold.relation = self._relation if self._parent is None else "child"
        return self._hold

    def _prepare(self) -> bool:
        """Register the execution. Return False if it joins an active one and has nothing to do."""
        if self._used:
            raise RuntimeError("each block needs its own call of executor.wrap()")
        self._used = True
        executor = self._executor
        if self._relation != "unrelated":
            around = executor._context.get()
            if around is not None and (around._live or around._parent or around._successor):
                if self._relation == "member" and executor._current() is not None:
                    return False
                if (parent := around._nearest_running()) is not None:
                    self._parent, self._outside = parent, around
        executor._live.add(self)
        return True

    def _activate(self) -> Iterator[PendingResult] | None:
        """Call the run callbacks. If one may need awaiting, return the remaining steps."""
        executor = self._executor
        self._plan = plan = executor._plan
        self._live = True
        executor._context.set(self)
        for step in plan.runs:
            if step.kind == "hook":
                return self._remaining_runs(plan, step, step.target.run())
            if (result := step.target()) is not None:
                return self._remaining_runs(plan, step, result)
        return None

    def _remaining_runs(
        self, plan: CallbackPlan, first: Registration, result: object
    ) -> Iterator[PendingResult]:
        for step in plan.runs[plan.runs.index(first) :]:
            if step is not first:
                result = step.target.run() if step.kind == "hook" else step.target()
            if inspect.isawaitable(result):
                pending = PendingResult(result)
                yield pending
                if pending.error is not None:
                    raise pending.error
                result = pending.value
            if step.kind == "hook":
                values_of(self)[step] = result

    def _finish(self, error: BaseException | None) -> Iterator[PendingResult] | None:
        """Call the complete callbacks. If one fails or needs awaiting, return the steps left."""
        plan, self._plan = self._plan, None
        if plan is None:
            return None
        if self._is_bare and error is None:
            self._live = False
            self._request = None
            self._executor._live.discard(self)
            return None
        remaining = iter(plan.completes)
        result: object = None
        if error is None and self._executor._context.get() is self:
            try:
                for step in remaining:
                    if (result := self._call_complete(step)) is not None:
                        break
            except BaseException as failure:
                return Completion(self, plan, remaining, error).steps(None, failure)
            if result is None and not self._closers:
                self._deactivate()
                return None
        return Completion(self, plan, remaining, error).steps(result, None)

    def _block_on_all(self, steps: Iterator[PendingResult]) -> None:
        for pending in steps:
            # One loop serves the whole execution: what a hook opens on it, it can close on it.
            if self._runner is None:
                self._runner = asyncio.Runner(loop_factory=asyncio.new_event_loop)
            pending.block(self._runner)


def new_execution(
    executor: ExecutorState,
    relation: Relation,
    label: str | None,
    timeout: float | None,
    request: object,
) -> Execution:
    """Create an Execution. This function takes half the time that an `__init__` would."""
    new = Execution()
    new._executor = executor
    new._relation = relation
    new._label = label
    new._timeout = timeout
    new._request = request
    new._used = new._live = new._is_bare = False
    new._plan = new._hold = new._parent = new._successor = None
    new._values = new._closers = new._runner = None
    return new


def begin_bare(executor: ExecutorState, request: object) -> Execution | None:
    """Begin a top-level execution in one step, if there is nothing to wait for or to call."""
    plan = executor._plan
    if executor.interlock is not None or not plan.is_empty:
        return None
    execution = new_execution(executor, "unrelated", None, None, request)
    executor._live.add(execution)
    if executor._gate is not None:
        executor._live.discard(execution)
        return None
    execution._plan = plan
    execution._live = execution._is_bare = True
    executor._context.set(execution)
    return execution

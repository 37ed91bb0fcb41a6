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

from ._awaiting import Pending, await_all, refusal
from ._callbacks import Plan, Registration, is_async, is_generator, name_of
from ._completion import Completion
from ._storage import values_of

if TYPE_CHECKING:
    from interlock._interlock import Block, Kinship

    from ._executor import Executor

F = TypeVar("F", bound=Callable[..., Any])


class Execution:
    """What `wrap` and `run` return: a block for `with` or `async with`, and a decorator."""

    __slots__ = (
        "__weakref__", "_closers", "_executor", "_hold", "_is_bare", "_kinship", "_label", "_live",
        "_outside", "_parent", "_plan", "_request", "_runner", "_successor", "_timeout", "_used",
        "_values",
    )  # fmt: skip

    _executor: Executor
    _kinship: Kinship
    _label: str | None
    _timeout: float | None
    _used: bool
    _live: bool
    # What it has yet to complete: None before it begins, and once its completion has begun.
    _plan: Plan | None
    _hold: Block | None
    # The nearest execution that was running around it when it began; and, if there was one,
    # what the context held.
    _parent: Execution | None
    _outside: Execution | None
    # Once it has ended: the execution that its context belongs to instead. See Series.
    _successor: Execution | None
    # For a server's use: the request that it was begun for.
    _request: Any
    # The states of hooks and the values of locals and caches; and how to close the locals.
    _values: dict[object, Any] | None
    _closers: list[Callable[[], object]] | None
    _runner: asyncio.Runner | None
    # Whether it is known to have no callbacks, hold, parent or values.
    _is_bare: bool

    def _start(self, in_block: bool = True) -> None:
        executor = self._executor
        if not self._prepare():
            return
        plan = executor._plan
        try:
            if plan.first_async and in_block and asyncio._get_running_loop() is not None:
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
            new_execution, self._executor, self._kinship, self._label, self._timeout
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
                await gate.aenter(self, self._active_parent())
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
            gate.enter(self, self._active_parent())
        if (hold := self._ask_for_hold()) is not None:
            hold.__enter__()

    def _active_parent(self) -> Execution | None:
        return None if self._parent is None else self._executor._current()

    def _ask_for_hold(self) -> Block | None:
        interlock = self._executor.interlock
        if interlock is not None:
            self._hold = interlock.running(self._label, self._timeout)
            self._hold.kinship = self._kinship if self._parent is None else "child"
        return self._hold

    def _prepare(self) -> bool:
        """Say whether there is anything to do, which there is not inside another execution."""
        if self._used:
            raise RuntimeError("each block needs its own call of executor.wrap()")
        self._used = True
        executor = self._executor
        if self._kinship != "stranger":
            around = executor._context.get()
            if around is not None and (around._live or around._parent or around._successor):
                if self._kinship == "member" and executor._current() is not None:
                    return False
                if (parent := around._nearest_running()) is not None:
                    self._parent, self._outside = parent, around
        executor._live.add(self)
        return True

    def _activate(self) -> Iterator[Pending] | None:
        """Call the run callbacks, and return what remains of that if one is async."""
        executor = self._executor
        self._plan = plan = executor._plan
        self._live = True
        executor._context.set(self)
        for step in plan.runs:
            if step.kind == "hook":
                return self._running(plan, step, step.target.run())
            if (result := step.target()) is not None:
                return self._running(plan, step, result)
        return None

    def _running(self, plan: Plan, first: Registration, result: object) -> Iterator[Pending]:
        for step in plan.runs[plan.runs.index(first) :]:
            if step is not first:
                result = step.target.run() if step.kind == "hook" else step.target()
            if inspect.isawaitable(result):
                pending = Pending(result)
                yield pending
                if pending.error is not None:
                    raise pending.error
                result = pending.value
            if step.kind == "hook":
                values_of(self)[step] = result

    def _finish(self, error: BaseException | None) -> Iterator[Pending] | None:
        """Call the complete callbacks, and return what remains of that if it is not simple."""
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

    def _block_on_all(self, steps: Iterator[Pending]) -> None:
        for pending in steps:
            # One loop serves the whole execution: what a hook opens on it, it can close on it.
            if self._runner is None:
                self._runner = asyncio.Runner(loop_factory=asyncio.new_event_loop)
            pending.block(self._runner)

    def _nearest_request(self) -> Any:
        execution = self
        while execution._request is None and execution._parent is not None:
            execution = execution._parent
        return execution._request

    def _nearest_running(self) -> Execution | None:
        execution: Execution | None = self
        while execution is not None and not execution._live:
            execution = execution._successor or execution._parent
        return execution


def new_execution(
    executor: Executor, kinship: Kinship, label: str | None, timeout: float | None
) -> Execution:
    """A function, because it takes half the time of an `__init__`."""
    new = Execution()
    new._executor = executor
    new._kinship = kinship
    new._label = label
    new._timeout = timeout
    new._used = new._live = new._is_bare = False
    new._plan = new._hold = new._parent = new._successor = new._request = None
    new._values = new._closers = new._runner = None
    return new


def begin_bare(executor: Executor, request: object) -> Execution | None:
    """Begin a top-level execution in one step, if there is nothing to wait for or to call."""
    plan = executor._plan
    if executor.interlock is not None or not plan.is_empty:
        return None
    execution = new_execution(executor, "stranger", None, None)
    executor._live.add(execution)
    if executor._gate is not None:
        executor._live.discard(execution)
        return None
    execution._request = request
    execution._plan = plan
    execution._live = execution._is_bare = True
    executor._context.set(execution)
    return execution

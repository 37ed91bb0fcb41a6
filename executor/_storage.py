"""Values that last for one execution. They are kept by the execution, never by the executor."""

from __future__ import annotations

import asyncio
import contextlib
import functools
import inspect
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from typing import Any, Generic, TypeVar, cast

from ._awaiting import PendingResult
from ._callbacks import is_async, is_generator, name_of
from ._state import ExecutionState, ExecutorState, values_of

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

_MISSING: Any = object()


class _Slot:
    """One value, made once even if several threads or tasks of the execution ask at once."""

    def __init__(self, execution: ExecutionState, close: Callable[[Any], object] | None) -> None:
        self._execution = execution
        self._close = close
        self._value = _MISSING
        self._thread_lock = threading.RLock()
        self._is_awaited = False
        # Holds a future while some task is making the value. It is a dict because `setdefault` is
        # atomic. An asyncio.Lock would not do, since the threads of one execution may each run a
        # loop.
        self._making: dict[None, Future[None]] = {}

    def get(self, make: Callable[[], Any]) -> Any:
        """Return the value, calling `make` for it the first time."""
        with self._thread_lock:
            if self._is_awaited:
                return self.aget(make)
            if self._value is not _MISSING:
                return self._value
            value = make()
            if inspect.iscoroutine(value):  # as from `lambda: connect(url)`
                self._is_awaited = True
                return self._aget_begun(value)
            if (late := self._keep(value)) is not None:
                if inspect.isawaitable(result := late()):
                    runner = asyncio.Runner(loop_factory=asyncio.new_event_loop)
                    PendingResult(result).block(runner)
                    runner.close()
                raise _ended_meanwhile()
            return value

    async def aget(self, make: Callable[[], Any]) -> Any:
        while self._value is _MISSING:
            mine: Future[None] = Future()
            mine.set_running_or_notify_cancel()  # so that no waiter's cancellation reaches it
            if (first := self._making.setdefault(None, mine)) is not mine:
                await asyncio.wrap_future(first)
                continue
            try:
                if self._value is _MISSING and (late := self._keep(await make())) is not None:
                    if inspect.isawaitable(result := late()):
                        await result
                    raise _ended_meanwhile()
            finally:
                self._making.pop(None).set_result(None)
        return self._value

    async def _aget_begun(self, coroutine: Coroutine[Any, Any, Any]) -> Any:
        with contextlib.closing(coroutine):  # unused if another task is quicker
            return await self.aget(lambda: coroutine)

    def _keep(self, value: Any) -> Callable[[], object] | None:
        """Store the value. If the execution has already ended, return a function that closes it."""
        self._value = value
        closers = self._execution._closers
        if self._close is None or closers is None:
            return None
        closer = functools.partial(self._close, value)
        closers.append(closer)
        if self._execution._live or closer not in closers:
            return None
        closers.remove(closer)
        self._value = _MISSING
        return closer


def _ended_meanwhile() -> RuntimeError:
    return RuntimeError(
        "the execution ended while this local was being made: give work that may outlive its"
        " parent an execution of its own, with executor.wrap(fresh=True)"
    )


def _slot(execution: ExecutionState, key: object, close: Callable[[Any], object] | None) -> _Slot:
    values = values_of(execution)
    slot: _Slot = values.get(key) or values.setdefault(key, _Slot(execution, close))
    return slot


class Local(Generic[T]):
    """A value that each execution makes on first use, and closes when it completes."""

    def __init__(
        self,
        executor: ExecutorState,
        factory: Callable[[], T],
        close: Callable[[Any], object] | None,
    ) -> None:
        self._executor = executor
        self._factory = factory
        self._close = close
        self._is_async = is_async(factory)

    def get(self) -> T:
        """This execution's value. If the factory returns a coroutine, await what this returns."""
        execution = self._executor._current()
        if execution is None:
            raise RuntimeError(
                f"no execution is active to hold the local made by {name_of(self._factory)}:"
                " get it inside `with executor.wrap():`"
            )
        slot = _slot(execution, self, self._close)
        return cast(T, slot.aget(self._factory) if self._is_async else slot.get(self._factory))


def memoize(executor: ExecutorState, function: F) -> F:
    if is_generator(function):
        raise TypeError(f"cannot cache the generator {name_of(function)}: it can be read only once")

    def slot_for(args: tuple[Any, ...], kwargs: dict[str, Any]) -> _Slot | None:
        execution = executor._current()
        if execution is None:
            return None
        names = sorted(kwargs)
        values = (*args, *(kwargs[name] for name in names))
        # With the types, because 1, 1.0 and True are equal.
        key = (function, tuple(names), values, tuple(map(type, values)))
        try:
            return _slot(execution, key, None)
        except TypeError as error:
            raise TypeError(f"cannot cache this call of {name_of(function)}: {error}") from None

    def blocking(*args: Any, **kwargs: Any) -> Any:
        call = functools.partial(function, *args, **kwargs)
        slot = slot_for(args, kwargs)
        return call() if slot is None else slot.get(call)

    async def suspending(*args: Any, **kwargs: Any) -> Any:
        call = functools.partial(function, *args, **kwargs)
        slot = slot_for(args, kwargs)
        return await (call() if slot is None else slot.aget(call))

    wrapper = suspending if is_async(function) else blocking
    return cast(F, functools.wraps(function)(wrapper))

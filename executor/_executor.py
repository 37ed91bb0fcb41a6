"""The Executor class: registering callbacks, and starting executions."""

from __future__ import annotations

import asyncio
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, TypeVar

from . import _spawning
from ._callbacks import CallbackPlan, Hook, Registration, is_generator, name_of
from ._execution import Execution, new_execution
from ._state import ExecutorState
from ._storage import Local, memoize

if TYPE_CHECKING:
    from interlock import Interlock

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])
H = TypeVar("H", bound=Hook)

_registration_lock = threading.RLock()


class Executor(ExecutorState):
    """Wraps application code in callbacks, and in an interlock's `running` if it has one.

    Any callback, either method of a hook, and a local's `close` may be sync or async.
    """

    def __init__(self, interlock: Interlock | None = None) -> None:
        super().__init__(interlock)
        self._registrations: tuple[Registration, ...] = ()

    def to_run(self, callback: F) -> F:
        """Register a callback for the start of each execution, to run after earlier ones."""
        self._register(Registration("to_run", callback))
        return callback

    def to_complete(self, callback: F) -> F:
        """Register a callback for the end of each execution, to run before earlier ones.

        It is called whatever the execution raised.
        """
        self._register(Registration("to_complete", callback))
        return callback

    def on_error(self, callback: F) -> F:
        """Register a callback that gets, once, each Exception of an execution or its callbacks."""
        self._register(Registration("on_error", callback))
        return callback

    def register_hook(self, hook: H, outer: bool = False) -> H:
        """Call `state = hook.run()` and, if that returned, `hook.complete(state)` at the end.

        An outer hook runs before all that is registered so far, and completes after it.
        """
        if not (hasattr(hook, "run") and hasattr(hook, "complete")):
            raise TypeError(f"a hook needs the methods run() and complete(state): {hook!r}")
        self._register(Registration("hook", hook, outer))
        return hook

    def wrap(
        self, fresh: bool = False, label: str | None = None, timeout: float | None = None
    ) -> Execution:
        """Return an execution for a block or a decorated function. Inside another it does nothing.

        With `fresh` it is an execution of its own even so, as work that may outlive its parent
        needs. The interlock's reports show `label`, and `timeout` limits the wait for it.
        """
        if fresh and callable(fresh):
            raise TypeError("to decorate a function, write @executor.wrap() with parentheses")
        return new_execution(self, "child" if fresh else "member", label, timeout, None)

    def run(
        self, fresh: bool = False, label: str | None = None, timeout: float | None = None
    ) -> Execution:
        """Begin an execution where no block fits. The caller must complete it."""
        execution = new_execution(self, "child" if fresh else "member", label, timeout, None)
        execution._start(in_block=False)
        return execution

    async def arun(
        self, fresh: bool = False, label: str | None = None, timeout: float | None = None
    ) -> Execution:
        """Like `run`, for async code. The caller must await the execution's `acomplete()`."""
        execution = new_execution(self, "child" if fresh else "member", label, timeout, None)
        await execution.__aenter__()
        return execution

    @property
    def active(self) -> bool:
        """Whether the caller is inside an execution that has not ended."""
        return self._current() is not None

    def local(
        self, factory: Callable[[], T], close: Callable[[Any], object] | None = None
    ) -> Local[T]:
        """Return a Local, whose value each execution creates on first use and closes at its end."""
        _check_callable(factory)
        if close is not None:
            _check_callable(close)
        return Local(self, factory, close)

    def cache(self, function: F) -> F:
        """Remember the function's results for one execution. Outside of one, remember nothing."""
        _check_callable(function)
        return memoize(self, function)

    def thread_pool(self, max_workers: int | None = None, **options: Any) -> ThreadPoolExecutor:
        """A ThreadPoolExecutor, with its options, that gives each job an execution of its own."""
        return _spawning.ThreadPool(self, max_workers, **options)

    def create_task(
        self, coroutine: Coroutine[Any, Any, T], *, name: str | None = None
    ) -> asyncio.Task[T]:
        """Like asyncio.create_task, but the task has an execution of its own."""
        return _spawning.create_task(self, coroutine, name)

    def _register(self, registration: Registration) -> None:
        for function in registration.callables():
            _check_callable(function)
            if is_generator(function):
                raise TypeError(
                    f"the generator {name_of(function)} would never run as a callback: for code"
                    " on both sides of an execution, register a hook with run() and complete(state)"
                )
        with _registration_lock:
            self._registrations += (registration,)
            self._plan = CallbackPlan(self._registrations)

    def _unregister(self, registration: Registration) -> None:
        with _registration_lock:
            kept = (each for each in self._registrations if each is not registration)
            self._registrations = tuple(kept)
            self._plan = CallbackPlan(self._registrations)


def _check_callable(function: object) -> None:
    if not callable(function):
        raise TypeError(f"expected a function, not {function!r}")

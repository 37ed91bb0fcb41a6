"""Pool, the public interface. The dispatcher does the work behind it."""

from __future__ import annotations

import functools
import itertools
import operator
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future
from multiprocessing.context import BaseContext
from typing import Any, ParamSpec, TypeVar

from .._messages.copying import encode_for
from .._ractors.template import Template
from .._transport.keeper_link import link
from .._transport.system import require_fork
from .._values.shareable import check_isolated
from .ctrl_c import presses_under_asyncio
from .dispatcher import SHUT_DOWN, Dispatcher, WorkerOptions
from .functions import FunctionCache
from .initializer import Initializer

P = ParamSpec("P")
T = TypeVar("T")


class Pool(Executor):
    """Runs tasks in up to `workers` ractors, by default one for each processor.

    They start as tasks need them. One that dies fails its own task only, and is replaced.

    It also takes the arguments of ProcessPoolExecutor. `max_workers` is another name for `workers`.
    A multiprocessing context, as `mp_context` or in the place of `template`, has no effect.
    """

    _dispatcher: Dispatcher | None = None

    def __init__(
        self,
        workers: int | None = None,
        template: Template | BaseContext | None = None,
        initializer: Callable[..., object] | None = None,
        initargs: Iterable[Any] = (),
        *,
        max_workers: int | None = None,
        mp_context: BaseContext | None = None,
        max_tasks_per_child: int | None = None,
    ) -> None:
        require_fork()
        if not isinstance(template, Template | BaseContext | None):
            raise TypeError(f"template must be a Template or None, not {template!r}")
        if initializer is not None and not callable(initializer):
            raise TypeError(f"initializer must be a callable or None, not {initializer!r}")
        if not isinstance(initargs, Iterable):
            raise TypeError(f"initargs must be a tuple of arguments, not {initargs!r}")
        if max_workers is not None:
            if workers is not None:
                raise TypeError("workers and max_workers mean the same: give only one of them")
            workers = _positive("max_workers", max_workers)
        if max_tasks_per_child is not None:
            max_tasks_per_child = _positive("max_tasks_per_child", max_tasks_per_child)
        # Libraries such as dask read the size of an executor under this name.
        self._max_workers = _processors() if workers is None else _positive("workers", workers)
        self._max_tasks_per_child = max_tasks_per_child
        self._template = template if isinstance(template, Template) else None
        self._initializer_call = None if initializer is None else (initializer, tuple(initargs))
        self._functions = FunctionCache()
        self._lock = threading.RLock()
        self._is_shut_down = False

    def submit(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        """Run `fn(*args, **kwargs)` in a worker. The arguments are copied at once."""
        return self._submitter(fn)(args, kwargs)

    def map(
        self,
        fn: Callable[..., T],
        *iterables: Iterable[Any],
        timeout: float | None = None,
        chunksize: int = 1,
        buffersize: int | None = None,
    ) -> Iterator[T]:
        """Call `fn` on the items of the iterables, and give the results in order.

        Each `chunksize` calls travel, and fail, as one task. With `buffersize`, the iterables are
        read only that many tasks ahead of the results.
        """
        chunksize = _positive("chunksize", chunksize)
        if buffersize is not None:
            buffersize = _positive("buffersize", buffersize)
        deadline = None if timeout is None else time.monotonic() + timeout
        submit = self._submitter(fn)
        calls = zip(*iterables, strict=False)
        # In columns, which pickle several times faster than a tuple for each call.
        chunks = iter(lambda: list(zip(*itertools.islice(calls, chunksize), strict=True)), [])
        later = (submit(chunk, None) for chunk in chunks)
        return self._results(deque(itertools.islice(later, buffersize)), later, deadline)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Take no more tasks. A Ctrl-C during the wait kills the workers."""
        with self._lock:
            self._is_shut_down = True
        if dispatcher := self._own_dispatcher():
            dispatcher.close()
            if cancel_futures:
                dispatcher.cancel_waiting()
            if wait:
                dispatcher.join()

    def kill_workers(self) -> None:
        """Shut down at once: cancel the waiting tasks, and end the workers with SIGKILL."""
        self.shutdown(wait=False)
        if dispatcher := self._own_dispatcher():
            dispatcher.kill()

    terminate_workers = kill_workers

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        # Ractors ignore Ctrl-C, so it is for us to stop them. Under asyncio.run, Ctrl-C leaves the
        # block as a CancelledError, which is no Exception.
        is_cut_short = kind is not None and not issubclass(kind, Exception)
        if is_cut_short and (isinstance(details[0], KeyboardInterrupt) or presses_under_asyncio()):
            self.kill_workers()
        self.shutdown()

    def __del__(self) -> None:
        if self._dispatcher:
            self._dispatcher.close()

    @staticmethod
    def _results(
        futures: deque[Future[list[T]]], later: Iterator[Future[list[T]]], deadline: float | None
    ) -> Iterator[T]:
        try:
            while futures:
                values = futures[0].result(deadline and deadline - time.monotonic())
                futures.popleft()
                futures.extend(itertools.islice(later, 1))
                yield from values
        finally:
            for future in futures:
                future.cancel()

    def _own_dispatcher(self) -> Dispatcher | None:
        """Return the dispatcher, or None in a fork, which lacks its thread and workers."""
        return self._dispatcher if self._dispatcher and self._dispatcher.owner == link.me else None

    @functools.cached_property
    def _initializer(self) -> Initializer | None:
        """The pickled initializer. It is made at the first task, when its globals are defined."""
        return self._initializer_call and Initializer(*self._initializer_call)

    def _submitter(self, fn: object) -> Callable[[Any, dict[str, Any] | None], Future[Any]]:
        """Check `fn`, and give a function that submits one call of it, or one chunk of calls."""
        if not callable(fn):
            raise TypeError(f"a pool runs a function, not {fn!r}")
        encode: Callable[[int, object], bytes] = encode_for
        if initializer := self._initializer:
            check_isolated(fn, exempt=initializer.values())
            encode = initializer.encode_task
        else:
            fn = self._functions.prepare(fn)
        self._running_dispatcher()
        # Through `self`, so that a `map` with more to submit keeps the pool from being dropped.
        return lambda args, kwargs: self._running_dispatcher().submit((fn, args, kwargs), encode)

    def _running_dispatcher(self) -> Dispatcher:
        with self._lock:
            if self._is_shut_down:
                raise RuntimeError(SHUT_DOWN)
            if (dispatcher := self._own_dispatcher()) is None:
                call = self._initializer.call if self._initializer else None
                options = WorkerOptions(self._template, call, self._max_tasks_per_child)
                self._dispatcher = dispatcher = Dispatcher(self._max_workers, options)
            return dispatcher


def _processors() -> int:
    usable = getattr(os, "sched_getaffinity", None)
    return len(usable(0)) if usable else os.cpu_count() or 1


def _positive(name: str, number: int) -> int:
    if not hasattr(number, "__index__") or isinstance(number, bool):
        raise TypeError(f"{name} must be a whole number, not {number!r}")
    if number < 1:
        raise ValueError(f"{name} must be at least 1, not {number}")
    return operator.index(number)

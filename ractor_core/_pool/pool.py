"""The executor's interface."""

from __future__ import annotations

import itertools
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future
from typing import Any, ParamSpec, TypeVar

from .._ractors.template import Template
from .._transport.keeper_link import link
from .crew import SHUT_DOWN, Crew
from .functions import Functions

P = ParamSpec("P")
T = TypeVar("T")


class Pool(Executor):
    """Runs tasks in up to `workers` ractors, by default one for each processor.

    They start as tasks need them. One that dies fails its own task only, and is replaced.
    """

    _crew: Crew | None = None

    def __init__(self, workers: int | None = None, template: Template | None = None) -> None:
        if template is not None and not isinstance(template, Template):
            raise TypeError(f"template must be a Template or None, not {template!r}")
        self._size = _processors() if workers is None else _positive("workers", workers)
        self._template = template
        self._functions = Functions()
        self._lock = threading.RLock()
        self._is_shut_down = False

    def submit(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        """The arguments are copied at once, as a message is."""
        function = self._functions.prepare(fn)
        return self._working_crew().submit((function, args, kwargs))

    def map(
        self,
        fn: Callable[..., T],
        *iterables: Iterable[Any],
        timeout: float | None = None,
        chunksize: int = 1,
    ) -> Iterator[T]:
        """The results in order. Each `chunksize` calls travel, and fail, as one task."""
        _positive("chunksize", chunksize)
        deadline = None if timeout is None else time.monotonic() + timeout
        function, crew = self._functions.prepare(fn), self._working_crew()
        calls = zip(*iterables, strict=False)
        # In columns, which pickle several times faster than a tuple for each call.
        chunks = iter(lambda: list(zip(*itertools.islice(calls, chunksize), strict=True)), [])
        return self._results(deque(crew.submit((function, it, None)) for it in chunks), deadline)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        with self._lock:
            self._is_shut_down = True
        if crew := self._own_crew():
            crew.close()
            if cancel_futures:
                crew.cancel_waiting()
            if wait:
                crew.join()

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        # Ractors ignore Ctrl-C, so it is for us to stop them.
        if kind and issubclass(kind, KeyboardInterrupt) and (crew := self._own_crew()):
            crew.close()
            crew.kill()
        self.shutdown()

    def __del__(self) -> None:
        if self._crew:
            self._crew.close()

    @staticmethod
    def _results(futures: deque[Future[list[T]]], deadline: float | None) -> Iterator[T]:
        try:
            while futures:
                values = futures[0].result(deadline and deadline - time.monotonic())
                futures.popleft()
                yield from values
        finally:
            for future in futures:
                future.cancel()

    def _own_crew(self) -> Crew | None:
        """A fork has neither the thread nor the workers of the original."""
        return self._crew if self._crew and self._crew.owner == link.me else None

    def _working_crew(self) -> Crew:
        with self._lock:
            if self._is_shut_down:
                raise RuntimeError(SHUT_DOWN)
            self._crew = self._own_crew() or Crew(self._size, self._template)
            return self._crew


def _processors() -> int:
    usable = getattr(os, "sched_getaffinity", None)
    return len(usable(0)) if usable else os.cpu_count() or 1


def _positive(name: str, number: int) -> int:
    if not isinstance(number, int) or isinstance(number, bool):
        raise TypeError(f"{name} must be a whole number, not {number!r}")
    if number < 1:
        raise ValueError(f"{name} must be at least 1, not {number}")
    return number

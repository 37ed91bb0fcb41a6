"""Threads and tasks whose every piece of work has an execution of its own."""

from __future__ import annotations

import asyncio
import contextvars
from collections.abc import Callable, Coroutine
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, ParamSpec, TypeVar

from ._callbacks import name_of
from ._execution import new_execution
from ._state import ExecutorState

P = ParamSpec("P")
T = TypeVar("T")

# A loop refers to its tasks only weakly, and one that was collected would never complete.
_tasks: set[asyncio.Task[Any]] = set()


class ThreadPool(ThreadPoolExecutor):
    def __init__(self, executor: ExecutorState, max_workers: int | None, **options: Any) -> None:
        super().__init__(max_workers, **options)
        self._executor = executor

    def submit(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        def work() -> T:
            label = getattr(fn, "__qualname__", None)
            with new_execution(self._executor, "child", label, None, None):
                return fn(*args, **kwargs)

        # The context makes the work a child of its submitter, which no waiting unload keeps out.
        return super().submit(contextvars.copy_context().run, work)


def create_task(
    executor: ExecutorState, coroutine: Coroutine[Any, Any, T], name: str | None
) -> asyncio.Task[T]:
    if not asyncio.iscoroutine(coroutine):
        raise TypeError(f"create_task needs a coroutine, not {coroutine!r}")

    async def work() -> T:
        async with new_execution(executor, "child", name_of(coroutine), None, None):
            return await coroutine

    def forget(task: asyncio.Task[T]) -> None:
        _tasks.discard(task)
        coroutine.close()  # it has not begun if the task was cancelled early

    task = asyncio.get_running_loop().create_task(work(), name=name)
    _tasks.add(task)
    task.add_done_callback(forget)
    return task

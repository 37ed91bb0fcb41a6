"""The two ways to see an async callback through: from a task, and from blocking code."""

from __future__ import annotations

import asyncio
import contextvars
import inspect
from collections.abc import Awaitable, Generator, Iterator
from typing import Any

from ._callbacks import name_of
from ._cpython import current_task_context, running_loop


class PendingResult:
    """What an async callback returned. Whoever drives the execution fills in the outcome."""

    __slots__ = ("awaitable", "error", "value")

    def __init__(self, awaitable: Awaitable[Any]) -> None:
        self.awaitable = awaitable
        self.value: Any = None
        self.error: BaseException | None = None

    async def _await(self) -> None:
        self.value = await self.awaitable

    async def _settle(self) -> None:
        try:
            await self._await()
        except BaseException as error:
            self.error = error

    def _fail(self, error: BaseException) -> None:
        self.error = error
        if inspect.iscoroutine(self.awaitable):
            self.awaitable.close()

    async def finish(self) -> asyncio.CancelledError | None:
        """Await it to its end, and return the cancellation that came meanwhile, if any.

        It gets a task of its own, which the caller's cancellation does not reach while its own
        timeouts do. That task has the caller's very context, so the variables it sets last.
        """
        task = asyncio.Task(self._settle(), context=current_task_context())
        cancelled = None
        while not task.done():
            try:
                await asyncio.shield(task)
            except asyncio.CancelledError as error:
                cancelled = cancelled or error
        if task.cancelled():  # before its first step, as when the loop is shut down
            return await self.finish() or cancelled
        return cancelled

    def block(self, runner: asyncio.Runner) -> None:
        if running_loop() is not None:
            self._fail(refusal(name_of(self.awaitable)))
            return
        try:
            runner.run(self._await(), context=contextvars.copy_context())
        except BaseException as error:
            self._fail(error)


def awaiting(result: object) -> Generator[PendingResult, None, BaseException | None]:
    """See a callback's result through, and return what it raised."""
    if not inspect.isawaitable(result):
        return None
    pending = PendingResult(result)
    yield pending
    return pending.error


async def await_all(steps: Iterator[PendingResult]) -> None:
    """A cancellation is kept until the last step is done."""
    cancelled = None
    try:
        for pending in steps:
            cancelled = await pending.finish() or cancelled
    finally:
        if cancelled is not None:
            raise cancelled


def refusal(callback: str) -> RuntimeError:
    return RuntimeError(
        f"the async callback {callback} cannot be awaited by blocking code on an event loop:"
        " use `async with executor.wrap()`, or arun() and acomplete()"
    )

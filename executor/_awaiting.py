"""Awaits the result of an async callback, either from a task or from blocking code."""

from __future__ import annotations

import asyncio
import contextvars
import inspect
from collections.abc import Awaitable, Generator, Iterator
from typing import Any

from ._callbacks import name_of
from ._cpython import current_task_context, running_loop


class PendingResult:
    """The awaitable that an async callback returned and, once awaited, its value or error."""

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
        """Await the result to its end. Return the CancelledError that arrived meanwhile, if any.

        The callback runs in a task of its own, so cancelling the caller does not cancel it, while
        its own timeouts still work. That task uses the caller's context, not a copy, so the context
        variables that the callback sets stay set.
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
        """Run the awaitable on `runner`, or record an error if this thread is running a loop."""
        if running_loop() is not None:
            self._fail(refusal(name_of(self.awaitable)))
            return
        try:
            runner.run(self._await(), context=contextvars.copy_context())
        except BaseException as error:
            self._fail(error)


def awaiting(result: object) -> Generator[PendingResult, None, BaseException | None]:
    """Yield a callback's result if it must be awaited, and return the exception that it raised."""
    if not inspect.isawaitable(result):
        return None
    pending = PendingResult(result)
    yield pending
    return pending.error


async def await_all(steps: Iterator[PendingResult]) -> None:
    """Await every step. If the task is cancelled meanwhile, raise that after the last step."""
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

"""The reloader's steps are written once, as coroutines. A Caller says how they wait."""

import asyncio
import contextlib
import inspect
import time
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, TypeVar

T = TypeVar("T")


class Awaiting:
    """Waits by awaiting, for the reloader's async methods."""

    async def enter(self, stack: contextlib.AsyncExitStack, manager: Any) -> None:
        await stack.enter_async_context(manager)

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds)

    async def call(self, callback: Callable[[], object]) -> None:
        if inspect.isawaitable(result := callback()):
            await result


class Blocking:
    """Waits by blocking the thread. It never suspends, so `finish` needs no event loop."""

    async def enter(self, stack: contextlib.AsyncExitStack, manager: Any) -> None:
        stack.enter_context(manager)

    async def sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    async def call(self, callback: Callable[[], object]) -> None:
        if not inspect.isawaitable(result := callback()):
            return
        if asyncio._get_running_loop() is None:
            asyncio.run(_wait_for(result))
            return
        if inspect.iscoroutine(result):
            result.close()
        raise RuntimeError(
            f"{callback!r} is async, and a blocking call on a loop's thread cannot wait for it: "
            "use `async with reloader.wrap()` or `await reloader.areload()`"
        )


Caller = Awaiting | Blocking


async def _wait_for(awaitable: Awaitable[object]) -> None:
    await awaitable


def finish(coroutine: Coroutine[Any, Any, T]) -> T:
    """Run a coroutine that uses `Blocking` to its end, and return its result."""
    try:
        coroutine.send(None)
    except StopIteration as stop:
        return stop.value  # type: ignore[no-any-return]
    raise AssertionError("a blocking caller was suspended")

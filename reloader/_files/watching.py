"""Noticing changes early. File events are late and can be lost, so they only trigger a check."""

import asyncio
import contextlib
import inspect
import logging
import os
import time
from collections.abc import AsyncGenerator, Callable
from typing import Any

logger = logging.getLogger("reloader")

_DEBOUNCE_MS = 15
_RETRY_SECONDS = 0.25
# Checking unprompted takes no more than this share of a core, however many files there are.
_POLLING_SHARE = 1 / 400


def _can_be_watched(folder: str) -> bool:
    return os.path.isdir(folder) and os.access(folder, os.R_OK)


async def _events(folders: Callable[[], set[str]], heard: Callable[[], None]) -> None:
    import watchfiles

    # Before 0.20 there is no such keyword, and a folder that cannot be read fails the whole watch.
    lenient: dict[str, Any] = {"ignore_permission_denied": True}
    if not lenient.keys() <= inspect.signature(watchfiles.awatch).parameters.keys():
        lenient = {}
    while True:
        watched = set(filter(_can_be_watched, folders()))
        if not watched:
            await asyncio.sleep(_RETRY_SECONDS)
            continue
        changes = watchfiles.awatch(
            *watched,
            watch_filter=None,
            recursive=False,
            step=_DEBOUNCE_MS * 2,
            debounce=200,
            rust_timeout=1000,
            yield_on_timeout=True,
            **lenient,
        )
        try:
            async with contextlib.aclosing(changes):
                async for batch in changes:
                    if batch:
                        heard()
                    if any(map(_can_be_watched, folders() - watched)):
                        break
        except FileNotFoundError:
            # A folder has just gone. But old versions say this of any failure, also a lasting one.
            await asyncio.sleep(_RETRY_SECONDS)


async def check_triggers(
    folders: Callable[[], set[str]] | None, delay: float
) -> AsyncGenerator[None, None]:
    """Yield whenever it is worth checking: after an event in one of the folders, and every `delay`
    seconds or more for all else."""
    prompted = asyncio.Event()

    async def listen() -> None:
        try:
            if folders is not None:
                await _events(folders, prompted.set)
        except (OSError, RuntimeError) as error:
            logger.warning("Cannot watch for changes (%s); polling instead.", error)

    listener = asyncio.create_task(listen())
    pause = delay
    try:
        while True:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(prompted.wait(), pause)
            prompted.clear()
            began = time.thread_time()
            yield
            pause = max(delay, min((time.thread_time() - began) / _POLLING_SHARE, 2))
    finally:
        listener.cancel()

"""A worker's event loop. It is made after the import, for a fork must not share its parent's."""

import asyncio
import contextlib
import sys
import threading
from collections.abc import Callable, Coroutine, Iterator
from typing import Any

from .._cpython import owner_of_the_current_loop
from .._libraries import reloader_internals

Loop = asyncio.AbstractEventLoop


@contextlib.contextmanager
def as_if_no_loop_ran() -> Iterator[None]:
    """Hide the running loop, so that a module may call asyncio.run() as it can in a cold start."""
    loop = asyncio._get_running_loop()
    asyncio._set_running_loop(None)
    try:
        yield
    finally:
        asyncio._set_running_loop(loop)


@contextlib.contextmanager
def lending(serving_loop: Callable[[], Loop], roots: reloader_internals.Roots) -> Iterator[None]:
    """Let an import create tasks on the loop that will serve, although that loop is not running.

    uvicorn imports with its loop running in some modes, and before it runs in others. Here no loop
    runs, so an import may call asyncio.run(); but it may also make tasks for the one to come.
    """
    importer = threading.current_thread()

    def is_lent() -> bool:
        is_importing = bool(patches[0].users) and threading.current_thread() is importer
        return is_importing and asyncio._get_running_loop() is None

    def create_task(coro: Coroutine[Any, Any, Any], **options: Any) -> Any:
        return (serving_loop().create_task if is_lent() else patches[0].plain)(coro, **options)

    def get_running_loop() -> Any:
        # A library that is ready to catch the error asks whether it may run a loop of its own.
        caller = sys._getframe(1).f_code
        if is_lent() and (caller.co_filename in roots or not caller.co_exceptiontable):
            return serving_loop()
        return patches[1].plain()

    patches = [
        reloader_internals.MonkeyPatch(asyncio, it.__name__, it)
        for it in (create_task, get_running_loop)
    ]
    for patch in patches:
        patch.open()
    try:
        yield
    finally:
        for patch in patches:
            patch.close()


class LoopOnDemand:
    """Gives an import that asks for the event loop the one that will serve."""

    def __init__(self, factory: Callable[[], Loop] | None, roots: reloader_internals.Roots) -> None:
        self._factory = factory or asyncio.SelectorEventLoop
        self._loop: Loop | None = None
        self._set_by_the_app: Loop | None = None
        self._patches = contextlib.ExitStack()
        self._patches.enter_context(lending(self._serving_loop, roots))
        owner = owner_of_the_current_loop()
        self._get = reloader_internals.MonkeyPatch(owner, "get_event_loop", self._get_event_loop)
        self._set = reloader_internals.MonkeyPatch(owner, "set_event_loop", self._set_event_loop)
        for patch in (self._get, self._set):
            patch.open()
            self._patches.callback(patch.close)

    @property
    def _is_importing(self) -> bool:
        return bool(self._get.users) and threading.current_thread() is threading.main_thread()

    def _get_event_loop(self) -> Any:
        if not self._is_importing or asyncio._get_running_loop() is not None:
            return self._get.plain()
        return self._set_by_the_app or self._serving_loop()

    def _set_event_loop(self, loop: Loop | None) -> None:
        if self._is_importing:
            self._set_by_the_app = loop
        self._set.plain(loop)

    def take(self) -> Loop:
        """Return the loop that is to serve. Call it once the import is over."""
        self._patches.close()
        loop = self._serving_loop()
        asyncio.set_event_loop(loop)
        return loop

    def _serving_loop(self) -> Loop:
        if self._loop is None or self._loop.is_closed():
            self._loop = self._factory()
        return self._loop

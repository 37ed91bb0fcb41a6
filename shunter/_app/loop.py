"""A worker's event loop, and what the app's import sees of it."""

import asyncio
import contextlib
import contextvars
import enum
import re
import sys
import threading
import traceback
from collections.abc import Callable, Coroutine, Iterator
from types import ModuleType
from typing import Any, TypeVar

from .._cpython import owner_of_the_current_loop
from .._libraries import reloader_internals

Loop = asyncio.AbstractEventLoop
T = TypeVar("T")

TRIED_THE_OTHER_LOOP = "Shunter tried the import with and without a running loop. The second error:"
_mentions_the_loop = re.compile(r"\bloop\b|\basync\b|event.?loop", re.IGNORECASE).search


class ImportLoop(enum.Enum):
    """What an import finds when it asks for the running event loop."""

    # None runs, as under uvicorn with neither --workers nor --reload.
    NONE = enum.auto()
    # The loop that will serve is running, as under uvicorn otherwise. No fork is possible then.
    RUNNING = enum.auto()
    # None runs, so the import may be forked and may call asyncio.run(). But the import may also
    # make tasks for the loop that will serve, as if that were running.
    LENT = enum.auto()

    @property
    def other(self) -> "ImportLoop":
        """What to try after an import has failed with an error that is about the loop."""
        return ImportLoop.RUNNING if self is ImportLoop.LENT else ImportLoop.LENT


def is_about_the_loop(error: BaseException) -> bool:
    """Whether an import that raised this might succeed with another `ImportLoop`.

    asyncio, Django and the libraries share no class for such errors. A wrong yes costs a second
    import, and a second traceback.
    """
    summary: traceback.TracebackException | None
    summary = traceback.TracebackException.from_exception(error, limit=-1)
    while summary is not None:
        # An error with no message, such as that of an `assert`, is judged by its line.
        lines = [] if str(summary) else [it.line or "" for it in summary.stack]
        if any(map(_mentions_the_loop, [*summary.format_exception_only(), *lines])):
            return not isinstance(error, SyntaxError)
        summary = summary.__cause__ or summary.__context__
    return False


@contextlib.contextmanager
def as_if_no_loop_ran() -> Iterator[None]:
    """Hide the running loop, so that a module may call asyncio.run() as it can in a cold start."""
    loop = asyncio._get_running_loop()
    # From Python 3.14 on, a thread has one current task, whichever loop that belongs to.
    task = asyncio.current_task() if loop else None
    if loop and task:
        asyncio._leave_task(loop, task)
    asyncio._set_running_loop(None)
    try:
        yield
    finally:
        asyncio._set_running_loop(loop)
        if loop and task:
            asyncio._enter_task(loop, task)


@contextlib.contextmanager
def lending(serving_loop: Callable[[], Loop], roots: reloader_internals.Roots) -> Iterator[None]:
    """Let an import create tasks on the loop that will serve, although that loop is not running."""
    importer, running_loop = threading.current_thread(), asyncio._get_running_loop

    def is_lent() -> bool:
        return bool(patches[0].users) and threading.current_thread() is importer

    def create_task(coro: Coroutine[Any, Any, Any], **options: Any) -> Any:
        if running_loop() is None and is_lent():
            return serving_loop().create_task(coro, **options)
        return patches[0].plain(coro, **options)

    def get_running_loop() -> Any:
        if running_loop() is None and is_lent():
            # A library that is ready to catch the error asks whether it may run a loop of its own.
            caller = sys._getframe(1).f_code
            if caller.co_filename in roots or not caller.co_exceptiontable:
                return serving_loop()
        return patches[1].plain()

    wrappers: list[Callable[..., Any]] = [create_task, get_running_loop]
    patches = [reloader_internals.MonkeyPatch(asyncio, it.__name__, it) for it in wrappers]
    earlier_modules = set(sys.modules)
    for patch in patches:
        patch.open()
    try:
        yield
    finally:
        for patch in patches:
            patch.close()
        # `from asyncio import get_running_loop` must not keep our wrapper for good.
        for module in map(sys.modules.get, sys.modules.keys() - earlier_modules):
            for wrapper, patch in zip(wrappers, patches, strict=True):
                if type(module) is ModuleType and vars(module).get(wrapper.__name__) is wrapper:
                    vars(module)[wrapper.__name__] = patch.plain


class ServingLoop:
    """The loop that will serve. It is made when the import asks for it, or else afterwards."""

    def __init__(
        self, factory: Callable[[], Loop] | None, roots: reloader_internals.Roots, mode: ImportLoop
    ) -> None:
        self._factory, self._mode = factory or asyncio.new_event_loop, mode
        self._loop: Loop | None = None
        self._set_by_the_app: Loop | None = None
        self._patches = contextlib.ExitStack()
        if mode is ImportLoop.LENT:
            self._patches.enter_context(lending(self._get_or_make, roots))
        if mode is not ImportLoop.RUNNING:
            owner, patch = owner_of_the_current_loop(), reloader_internals.MonkeyPatch
            self._get = patch(owner, "get_event_loop", self._get_event_loop)
            self._set = patch(owner, "set_event_loop", self._set_event_loop)
            for each in (self._get, self._set):
                each.open()
                self._patches.callback(each.close)

    def run_import(self, function: Callable[[], T]) -> T:
        """Call the function that imports the app, inside the running loop if the mode says so."""
        if self._mode is not ImportLoop.RUNNING:
            return function()

        async def call() -> tuple[T, contextvars.Context]:
            return function(), contextvars.copy_context()

        result, context = self.take().run_until_complete(call())
        # Requests inherit what the import has set, such as a decimal context.
        for variable, value in context.items():
            variable.set(value)
        return result

    def end_import(self) -> None:
        """Give asyncio its own functions back."""
        self._patches.close()

    def take(self) -> Loop:
        """Return the loop, and make it this thread's current one."""
        self.end_import()
        with reloader_internals.Unobserved():
            loop = self._get_or_make()
        asyncio.set_event_loop(loop)
        return loop

    @property
    def _is_importing(self) -> bool:
        return bool(self._get.users) and threading.current_thread() is threading.main_thread()

    def _get_event_loop(self) -> Any:
        if not self._is_importing or asyncio._get_running_loop() is not None:
            return self._get.plain()
        return self._set_by_the_app or self._get_or_make()

    def _set_event_loop(self, loop: Loop | None) -> None:
        if self._is_importing:
            self._set_by_the_app = loop
        self._set.plain(loop)

    def _get_or_make(self) -> Loop:
        if self._loop is None or self._loop.is_closed():
            self._loop = self._factory()
        return self._loop

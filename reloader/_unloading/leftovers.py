"""What outlives an unload, and may go on running the old code."""

import asyncio
import functools
import gc
import logging
import sys
import threading
from collections.abc import Container, Iterator, Mapping
from types import FrameType, FunctionType, MethodType
from typing import Any

from .._hooks import module_of
from .escapes import caches
from .plan import UnloadPlan
from .record import ModuleRecord

logger = logging.getLogger("reloader")

# The threads of these packages wait for work, and keep none of the application's code.
_POOLS = ("concurrent.futures", "anyio", "aiosqlite", "pydevd", "debugpy", "shunter.")
# From a timer to its callback, which may be a method or a partial, and to that one's function.
_STEPS_TO_A_CALLBACK = 4


class RestartWarning:
    """Warns if an unload could not undo what a module did.

    Create it before the modules are dropped, and call `warn` afterwards.
    """

    def __init__(self, records: Mapping[str, ModuleRecord], plan: UnloadPlan) -> None:
        self._certain = [
            f"{name} stored into os.environ"
            for name in plan.edited
            if records[name].changed_environment
        ]
        # An object that only other modules of the project held goes when they go.
        self._possible = [
            (f"{name} {records[name].mark}", records[name].escapees)
            for name in plan.drop
            if records[name].escapees
        ]

    def warn(self) -> None:
        reasons = self._certain
        if not reasons and self._possible:
            caches.clear_stale()
            gc.collect()
            reasons = [
                text
                for text, escapees in self._possible
                if any(reference() is not None for reference in escapees)
            ]
        if reasons:
            logger.warning(
                "A restart is needed to be sure of a cold start's behaviour: %s, "
                "and unloading cannot undo that.",
                reasons[0],
            )


def lingering_thread(project: Container[object], older: set[threading.Thread]) -> str | None:
    """Describe a thread that could still run old code after an unload, or return None.

    A thread that is inside the project's code would go on running the old version, and a library's
    that began with the application, such as a scheduler's, may come to.
    """
    frames = sys._current_frames()
    for thread in threading.enumerate():
        if thread is threading.current_thread():
            continue
        frame: FrameType | None = frames.get(thread.ident or 0)
        names = [getattr(getattr(thread, "function", None), "__module__", None)]  # a Timer's
        while frame is not None:
            names.append(module_of(frame))
            frame = frame.f_back
        if name := next((it for it in names if it in project), None):
            return f"{name} left the thread {thread.name!r} running"
        is_idle = len(names) == 1 or any(str(name).startswith(_POOLS) for name in names)
        if thread not in older and not is_idle:
            return f"the application left the thread {thread.name!r} running"
    return None


def tasks_and_timers(modules: Container[str]) -> Iterator[tuple[Any, str]]:
    """Yield the running loop's tasks and timers that are inside these modules or will call them.

    Each can be cancelled, and comes with a sentence for the log.
    """
    for task in asyncio.all_tasks():
        awaited: Any = task.get_coro()
        while frame := getattr(awaited, "cr_frame", None):
            if (module := module_of(frame)) in modules:
                yield task, f"{module} left the task {frame.f_code.co_name}() running"
                break
            awaited = awaited.cr_await
    for timer in _timers():
        things = [timer]
        for _ in range(_STEPS_TO_A_CALLBACK):
            things = gc.get_referents(*things)
            functions = [it for it in things if type(it) is FunctionType]
            if called := next((it for it in functions if it.__module__ in modules), None):
                yield timer, f"{called.__module__} left a timer for {called.__name__}() running"
                break
            things = [it for it in things if type(it) in (MethodType, functools.partial)]


def _timers() -> list[Any]:
    """Return the running loop's timers, by searching its containers: no loop has an API for it."""
    loop = asyncio.get_running_loop()
    parts = [*gc.get_referents(loop), *getattr(loop, "__dict__", {}).values()]
    items = gc.get_referents(*(it for it in parts if type(it) in (list, set)))
    return [it for it in items if type(it).__name__ == "TimerHandle" and not it.cancelled()]

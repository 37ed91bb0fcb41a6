"""Stacks of threads and tasks, followed into the tasks and worker threads that they await."""

from __future__ import annotations

import asyncio
import contextlib
import functools
import gc
import inspect
import sys
import threading
from collections.abc import Iterable, Iterator
from traceback import FrameSummary
from types import (
    BuiltinMethodType,
    FrameType,
    FunctionType,
    MethodType,
)
from typing import Any

from .. import _cpython
from .stack_cache import StackCache

# A strand is anything that has a stack: an asyncio task, or a thread, given by its ident.
Strand = asyncio.Task[Any] | int

_CAN_SUSPEND = inspect.CO_GENERATOR | inspect.CO_COROUTINE | inspect.CO_ASYNC_GENERATOR
_MOST_REREADS = 3

_POOL_MODULES = ("concurrent.futures.thread", "anyio._backends._asyncio")


def key_of(strand: Strand) -> int:
    """Return a number that identifies the thread or task without keeping a task alive."""
    return strand if isinstance(strand, int) else id(strand)


def name_of(strand: Strand) -> str:
    if not isinstance(strand, int):
        return strand.get_name()
    thread = _cpython.thread_with(strand)
    return f"thread {strand}" if thread is None else str(thread.name)


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    # Only a caller that finds the collector enabled disables it. Otherwise two threads could leave
    # it disabled for good.
    if not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def current_frames() -> dict[int, FrameType]:
    """The innermost frame of every thread but the calling one."""
    with collector_paused() if _cpython.COLLECTS_WHILE_LISTING_FRAMES else contextlib.nullcontext():
        threads = sys._current_frames()
    # Our own frame would refer to itself, and keep all the others until the next collection.
    del threads[threading.get_ident()]
    return threads


class Stacks:
    """Reads the stacks of many threads and tasks at one moment, and finds what each awaits.

    `homes` are the threads and tasks that the report lists separately, so no stack is continued
    into one of them. Awaited tasks are sought in `tasks`, or by default among all tasks of the
    homes' loops.
    """

    def __init__(
        self,
        homes: set[Strand],
        cache: StackCache,
        tasks: Iterable[asyncio.Task[Any]] | None = None,
    ) -> None:
        self._cache = cache
        self._homes = homes
        self.threads = current_frames()
        self.threads[threading.get_ident()] = sys._getframe(2)
        # For a future or a task, the tasks and threads whose end it is waiting for.
        self._workers: dict[object, list[Strand]] = {}
        if tasks is None:
            loops = {home.get_loop() for home in homes if not isinstance(home, int)}
            tasks = [task for loop in loops for task in asyncio.all_tasks(loop)]
        for task in tasks:
            if waiters := _waiters(_cpython.done_callbacks(task)):
                self._note(task, waiters)
        if any(not isinstance(home, int) for home in homes):
            for thread, frame in self.threads.items():
                self._note(thread, _futures_served(frame))

    def _note(self, worker: Strand, waiters: Iterable[object]) -> None:
        reached = list(dict.fromkeys(waiters))
        for waiter in reached:
            if waiter is not worker:
                self._workers.setdefault(waiter, []).append(worker)
            if isinstance(worker, int) and not isinstance(waiter, asyncio.Task):
                # shield, gather and wait_for put a future of their own in front of a thread's.
                onward = _waiters(_cpython.done_callbacks(waiter))
                reached += [
                    it for it in onward if not isinstance(it, asyncio.Task) and it not in reached
                ]

    def follow(
        self, home: Strand, focus: Strand | None, stop_at_focus: bool
    ) -> tuple[tuple[FrameSummary, ...], Strand]:
        """Return the stack from `home`, through `focus`, and the thread or task where it ends."""
        path = [home]
        if focus is not None and focus != home:
            paths = (path for path in self._paths(home) if path[-1] == focus)
            path = next(paths, [home, focus])
        if not stop_at_focus and self.awaited_by(path[-1]):
            # A thread or a running task is busy or blocked, and tells more than a sleeping task.
            onward = max(
                self._paths(path[-1]), key=lambda path: (_is_executing(path[-1]), len(path))
            )
            path += onward[1:]
        frames = self.frames(home)
        for strand in path[1:]:
            frames = frames + self.frames(strand)
        return self._cache.summaries(frames), path[-1]

    def _paths(self, start: Strand) -> Iterator[list[Strand]]:
        seen = {start}
        paths = [[start]]
        for path in paths:
            yield path
            for worker in self.awaited_by(path[-1]):
                if worker not in seen and worker not in self._homes:
                    seen.add(worker)
                    paths.append([*path, worker])

    def awaited_by(self, strand: Strand) -> list[Strand]:
        future = _cpython.awaited_future(strand)
        if future is None:
            return []
        return self._workers.get(future) or self._workers.get(strand, [])

    def joined_by(self, start: Strand) -> list[Strand]:
        """The tasks and worker threads that must end before this task can go on."""
        reached, seen = [start], {start}
        for strand in reached:
            for worker in self.joined_directly_by(strand):
                if worker not in seen:
                    seen.add(worker)
                    reached.append(worker)
        return reached[1:]

    def joined_directly_by(self, strand: Strand) -> list[Strand]:
        future = _cpython.awaited_future(strand)
        workers = [future] if isinstance(future, asyncio.Task) else self._workers.get(future)
        return [*workers] if workers and not _awaits_first_completed(self.frames(strand)) else []

    def thread_running(self, task: asyncio.Task[Any]) -> int | None:
        first = next(iter(self._cache.chain(task)), None)
        stacks = ((thread, outermost_first(frame)) for thread, frame in self.threads.items())
        return next((thread for thread, stack in stacks if first in stack), None)

    def frames(self, strand: Strand) -> list[FrameType]:
        if isinstance(strand, int):
            return self._frames_of_thread(strand)
        frames = self._cache.chain(strand)
        if frames and _is_executing(strand):
            # A running coroutine does not say what it awaits, but it is on its thread's stack.
            for innermost in self.threads.values():
                stack = outermost_first(innermost)
                if frames[0] in stack:
                    return stack[stack.index(frames[0]) :]
        return frames

    def _frames_of_thread(self, thread: int) -> list[FrameType]:
        frames = outermost_first(self.threads.get(thread))
        for _ in range(_MOST_REREADS):
            # A generator that has yielded since the frames were listed no longer has a caller.
            if not frames or not frames[0].f_code.co_flags & _CAN_SUSPEND:
                break
            frames = outermost_first(current_frames().get(thread)) or frames
        return frames


def _is_executing(strand: Strand) -> bool:
    return isinstance(strand, int) or bool(getattr(strand.get_coro(), "cr_running", False))


def _awaits_first_completed(frames: list[FrameType]) -> bool:
    """Whether the stack ends in an `asyncio.wait` that returns when any one task is done."""
    if not frames or frames[-1].f_globals.get("__name__") != "asyncio.tasks":
        return False
    return frames[-1].f_locals.get("return_when") == asyncio.FIRST_COMPLETED


def outermost_first(frame: FrameType | None) -> list[FrameType]:
    frames = []
    while frame is not None:
        frames.append(frame)
        frame = frame.f_back
    return frames[::-1]


def _waiters(callbacks: Iterable[object]) -> list[object]:
    """The futures and tasks that these done-callbacks would wake."""
    waiters: list[object] = []
    for callback in callbacks:
        for value in _captured_by(callback):
            if issubclass(type(value), asyncio.Future):
                waiters.append(value)
            elif type(value).__name__ == "TaskGroup":
                scope = getattr(value, "cancel_scope", None)
                host = _cpython.task_group_host(value) or getattr(scope, "_host_task", None)
                joining = _cpython.task_group_end(value)
                waiters += [it for it in (host, joining) if it is not None]
    return waiters


def _captured_by(callback: Any) -> Iterable[object]:
    """Return the objects that a callback is bound to or closes over.

    Only the interpreter's own callable types are inspected, because reading an attribute of an
    application's object could run its code.
    """
    if type(callback) is functools.partial:
        return callback.args
    if type(callback) is MethodType or type(callback) is BuiltinMethodType:
        return (callback.__self__,)
    values = []
    if type(callback) is FunctionType:
        for cell in callback.__closure__ or ():
            try:
                values.append(cell.cell_contents)
            except ValueError:  # the cell is empty
                continue
    return values


def _futures_served(innermost: FrameType) -> Iterator[object]:
    """The asyncio futures that a pool's thread will resolve when its present job is done."""
    for frame in outermost_first(innermost)[:-1]:
        if frame.f_code.co_name == "run" and frame.f_globals.get("__name__") in _POOL_MODULES:
            variables = frame.f_locals
            future = variables.get("future") or getattr(variables.get("self"), "future", None)
            if isinstance(future, asyncio.Future):
                yield future
            else:
                yield from _waiters(_cpython.concurrent_done_callbacks(future))

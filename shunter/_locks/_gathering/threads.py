"""Looks at this process's live threads."""

import asyncio
import inspect
import itertools
import sys
import threading
from collections.abc import Container
from types import FrameType

from ... import _cpython
from ..._libraries import interlock_internals
from .._frames.peeking import module_of, peek
from .._frames.slots import variable
from .._frames.stacks import RawFrame, StackReader
from .._report import Stack

current_frames = interlock_internals.current_frames
outermost_first = interlock_internals.outermost_first

_DEBUGGER_STOPS = {"user_call", "user_line", "user_return", "user_exception", "user_opcode"}
_DEBUGGER_PAUSES = {("pdb", "interaction"), ("pydevd", "do_wait_suspend")}
# A callback that runs for longer than this counts as blocking its loop.
_BLOCKED_LOOP_SECONDS = 0.2


def _call(frame: FrameType) -> tuple[str, str]:
    return module_of(frame), frame.f_code.co_name


def _is_coroutine(frame: FrameType) -> bool:
    return bool(frame.f_code.co_flags & inspect.CO_COROUTINE)


class LoopThread:
    """The calling thread, which runs or is about to run `loop`, as other threads see it."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self.loop = loop
        self.ident = threading.get_ident()
        # uvloop has no frames of its own to show where its callbacks begin.
        callers = outermost_first(sys._getframe(1))
        self._callers = set(itertools.takewhile(lambda frame: not _is_coroutine(frame), callers))

    def blocking_stack(self) -> Stack:
        """Return the stack of the callback that blocks the loop, or () if none does."""
        turned = threading.Event()
        before = self._callback()
        try:
            self.loop.call_soon_threadsafe(turned.set)
        except RuntimeError:  # The loop is closed.
            return ()
        if turned.wait(_BLOCKED_LOOP_SECONDS):
            return ()
        after = self._callback()
        # A loop that is only busy has gone on to another callback.
        if not (before and after and before[0] is after[0]):
            return ()
        return StackReader().read_live(after)

    def _callback(self) -> list[FrameType]:
        def runs_the_loop(frame: FrameType) -> bool:
            in_loop = _call(frame)[0].partition(".")[0] in ("asyncio", "selectors", "uvloop")
            return frame in self._callers or (in_loop and not _is_coroutine(frame))

        frames = outermost_first(current_frames().get(self.ident))
        return list(itertools.dropwhile(runs_the_loop, frames))


def in_debugger() -> bool:
    """Whether another thread of this process is stopped in a debugger built on bdb or pydevd."""
    return ("bdb" in sys.modules or "pydevd" in sys.modules) and any(
        is_stopped_in_debugger(outermost_first(innermost))
        for innermost in current_frames().values()
    )


def is_stopped_in_debugger(frames: list[FrameType]) -> bool:
    caller = ""
    for module, function in map(_call, frames):
        is_stop = caller == "bdb" and function in _DEBUGGER_STOPS
        if is_stop or (module, function) in _DEBUGGER_PAUSES:
            return True
        caller = module
    return False


class ThreadFrames:
    """Every thread's frames at one moment, and which thread waits for which."""

    def __init__(self) -> None:
        self._frames: dict[int | None, list[FrameType]] = {
            thread: outermost_first(innermost) for thread, innermost in current_frames().items()
        }
        self._future_runners = {
            id(peek(variable(frame, "self"), "future")): thread
            for thread, frames in self._frames.items()
            for frame in frames
            if _call(frame) == ("concurrent.futures.thread", "run")
        }

    def is_at(self, thread: int | None, place: RawFrame | None) -> bool:
        """Whether the thread is in this function, if perhaps on another line by now."""
        if place is None or thread not in self._frames:
            return False
        code = self._frames[thread][-1].f_code
        return (code.co_filename, code.co_name) == (place[0], place[2])

    def awaited_by(self, thread: int | None, ends: Container[int | None]) -> list[int | None]:
        """Return the threads among `ends` that this one waits for, directly or through others."""
        reached = [thread]
        for waiter in reached:
            if waiter == thread or waiter not in ends:
                reached += [other for other in self.targets(waiter) if other not in reached]
        return [other for other in reached[1:] if other in ends]

    def targets(self, thread: int | None) -> set[int | None]:
        targets = set()
        for frame in self._frames.get(thread, ()):
            match _call(frame):
                case "threading", "join":
                    targets.add(peek(variable(frame, "self"), _cpython.THREAD_IDENT))
                case "concurrent.futures._base", "result" | "exception":
                    targets.add(self._future_runners.get(id(variable(frame, "self"))))
        return targets & self._frames.keys()

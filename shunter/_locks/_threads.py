"""Looks at this process's live threads."""

import sys
import threading
from collections.abc import Container
from types import FrameType

from ._frames import RawFrame

_DEBUGGER_STOPS = {"user_call", "user_line", "user_return", "user_exception", "user_opcode"}
_LOOP_ENTRIES = {("asyncio.events", "_run"), ("asyncio.runners", "run")}


def _call(frame: FrameType) -> tuple[str, str]:
    return frame.f_globals.get("__name__", ""), frame.f_code.co_name


def _other_threads() -> dict[int, FrameType]:
    threads = sys._current_frames()
    # Our own frame would refer to itself, and keep all the others until the next collection.
    del threads[threading.get_ident()]
    return threads


def _frames_to(innermost: FrameType | None) -> list[FrameType]:
    frames = []
    while innermost is not None:
        frames.append(innermost)
        innermost = innermost.f_back
    return frames[::-1]


def raw_stack(frames: list[FrameType]) -> list[RawFrame]:
    return [(f.f_code.co_filename, f.f_lineno or 0, f.f_code.co_name) for f in frames]


def loop_callback(thread_id: int) -> list[FrameType]:
    """The frames of whatever a loop's thread is running, without those of the loop itself."""
    frames = _frames_to(_other_threads().get(thread_id))
    # The first entry, since a blocked callback may be running a loop of its own.
    entry = next((i for i, frame in enumerate(frames) if _call(frame) in _LOOP_ENTRIES), -1)
    frames = frames[entry + 1 :]
    while frames and _call(frames[0])[0] in ("asyncio.base_events", "asyncio.events", "selectors"):
        del frames[0]
    return frames


def in_debugger() -> bool:
    """Whether another thread of this process is stopped in pdb, or any debugger built on bdb."""
    if "bdb" not in sys.modules:
        return False
    for innermost in _other_threads().values():
        caller = ""
        for module, function in map(_call, _frames_to(innermost)):
            is_stop = caller == "bdb" and function in _DEBUGGER_STOPS
            if is_stop or (module, function) == ("pdb", "interaction"):
                return True
            caller = module
    return False


class Threads:
    """Every thread's frames at one moment, and which thread waits for which."""

    def __init__(self) -> None:
        self._frames: dict[int | None, list[FrameType]] = {
            thread: _frames_to(innermost) for thread, innermost in _other_threads().items()
        }
        self._future_runners = {
            id(getattr(frame.f_locals.get("self"), "future", None)): thread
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
        """Those among `ends` that this thread waits for, also by way of other threads."""
        reached = [thread]
        for waiter in reached:
            if waiter == thread or waiter not in ends:
                reached += [other for other in self._targets(waiter) if other not in reached]
        return [other for other in reached[1:] if other in ends]

    def _targets(self, thread: int | None) -> set[int | None]:
        targets = set()
        for frame in self._frames[thread]:
            match _call(frame):
                case "threading", "join":
                    targets.add(getattr(frame.f_locals.get("self"), "ident", None))
                case "concurrent.futures._base", "result" | "exception":
                    targets.add(self._future_runners.get(id(frame.f_locals.get("self"))))
        return targets & self._frames.keys()

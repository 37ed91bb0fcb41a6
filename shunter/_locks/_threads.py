"""Looks at this process's live threads."""

import sys
import threading
from types import FrameType

from ._frames import RawFrame

_DEBUGGER_STOPS = {"user_call", "user_line", "user_return", "user_exception", "user_opcode"}
_LOOP_ENTRIES = {("asyncio.events", "_run"), ("asyncio.runners", "run")}


def _call(frame: FrameType) -> tuple[str, str]:
    return frame.f_globals.get("__name__", ""), frame.f_code.co_name


def frames_to(innermost: FrameType | None) -> list[FrameType]:
    frames = []
    while innermost is not None:
        frames.append(innermost)
        innermost = innermost.f_back
    return frames[::-1]


def raw_stack(frames: list[FrameType]) -> list[RawFrame]:
    return [(f.f_code.co_filename, f.f_lineno or 0, f.f_code.co_name) for f in frames]


def loop_callback(thread_id: int) -> list[FrameType]:
    """The frames of whatever a loop's thread is running, without those of the loop itself."""
    frames = frames_to(sys._current_frames().get(thread_id))
    # The first entry, since a blocked callback may be running a loop of its own.
    entry = next((i for i, frame in enumerate(frames) if _call(frame) in _LOOP_ENTRIES), -1)
    frames = frames[entry + 1 :]
    while frames and _call(frames[0])[0] in ("asyncio.base_events", "asyncio.events", "selectors"):
        del frames[0]
    return frames


def in_debugger() -> bool:
    """Whether a thread of this process is stopped in pdb, or in another debugger built on bdb."""
    if "bdb" not in sys.modules:
        return False
    for innermost in sys._current_frames().values():
        caller = ""
        for module, function in map(_call, frames_to(innermost)):
            is_stop = caller == "bdb" and function in _DEBUGGER_STOPS
            if is_stop or (module, function) == ("pdb", "interaction"):
                return True
            caller = module
    return False


class Threads:
    """Every thread's frames at one moment, and which thread waits for which."""

    def __init__(self) -> None:
        self.frames = {
            thread_id: frames_to(innermost)
            for thread_id, innermost in sys._current_frames().items()
            if thread_id != threading.get_ident()
        }
        self.names = {thread.ident: thread.name for thread in threading.enumerate()}
        self._future_runners = {
            id(getattr(frame.f_locals.get("self"), "future", None)): thread_id
            for thread_id, frames in self.frames.items()
            for frame in frames
            if _call(frame) == ("concurrent.futures.thread", "run")
        }

    def awaited_by(self, thread_id: int | None) -> list[int]:
        """The threads that must get on before this one can."""
        awaited: list[int | None] = []
        for frame in self.frames.get(thread_id or 0, ()):
            match _call(frame):
                case "threading", "join":
                    awaited.append(getattr(frame.f_locals.get("self"), "ident", None))
                case "concurrent.futures._base", "result" | "exception":
                    awaited.append(self._future_runners.get(id(frame.f_locals.get("self"))))
        return [other for other in awaited if other is not None and other in self.frames]

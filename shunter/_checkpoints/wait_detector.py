"""Noticing that the importing thread waits in any way: on a lock, in C code, or in a loop."""

import _thread
import contextlib
import os
import sys
import threading
import time
from collections.abc import Callable
from types import CodeType, FrameType

from .._libraries import reloader_internals

_TICK_SECONDS = 0.001
# An import that runs no code but what it has already run, for this long, is taken to be spinning.
_SPIN_SECONDS = 2.5

_sleep = time.sleep


class WaitDetector:
    """A thread that samples the stack of the thread that made it, and ends after one report."""

    def __init__(self, on_wait: Callable[[bool], None]) -> None:
        """`on_wait` is told whether the thread is spinning, as opposed to sleeping."""
        self._on_wait = on_wait
        self._ident = threading.get_ident()
        self._stopping = _thread.allocate_lock()
        self._ended = _thread.allocate_lock()
        self._native_id: int | None = None

    @property
    def is_running(self) -> bool:
        return self._ended.locked()

    def start(self) -> None:
        self.stop()
        self._stopping.acquire(blocking=False)
        self._ended.acquire()
        started = _thread.allocate_lock()
        started.acquire()
        try:
            # `threading` would list this thread to the application.
            _thread.start_new_thread(self._run, (threading.get_native_id(), started))
        except RuntimeError:  # the system has no thread to spare
            self._ended.release()
            raise
        started.acquire()

    def ask_to_stop(self) -> None:
        with contextlib.suppress(RuntimeError):  # it has been asked already
            self._stopping.release()

    def stop(self) -> None:
        """Return when the thread is gone, so that the process can be forked."""
        if self._native_id is not None:
            self.ask_to_stop()
            with self._ended:
                task = f"/proc/self/task/{self._native_id}"
            self._native_id = None
            deadline = time.monotonic() + 1
            while os.path.exists(task) and time.monotonic() < deadline:
                _sleep(0.0001)

    def _run(self, native_id: int, started: _thread.LockType) -> None:
        self._native_id = threading.get_native_id()
        started.release()
        try:
            with reloader_internals.Unobserved():
                self._watch(native_id)
        finally:
            self._ended.release()

    def _watch(self, native_id: int) -> None:
        seen: set[CodeType] = set()
        last_place, last_progress, was_asleep = None, time.monotonic(), False
        while not self._stopping.acquire(timeout=_TICK_SECONDS):
            frame = sys._current_frames()[self._ident]
            place, runs_a_command = (id(frame), frame.f_lasti), _runs_a_command(frame)
            if frame.f_code not in seen:
                seen.add(frame.f_code)
                last_progress = time.monotonic()
            del frame
            is_asleep = place == last_place and not runs_a_command and _is_asleep(native_id)
            if is_asleep and was_asleep:
                return self._on_wait(False)
            if time.monotonic() - last_progress > _SPIN_SECONDS:
                return self._on_wait(True)
            last_place, was_asleep = place, is_asleep
        return None


def _runs_a_command(frame: FrameType) -> bool:
    """Whether the thread waits for a subprocess, such as git, which needs no held thread."""
    frames = (frame, frame.f_back)
    return any(it is not None and reloader_internals.module_of(it) == "subprocess" for it in frames)


def _is_asleep(native_id: int) -> bool:
    """Whether the kernel shows the thread as sleeping. Without /proc, assume that it is."""
    with contextlib.suppress(OSError), open(f"/proc/self/task/{native_id}/stat", "rb") as file:
        return file.read().rpartition(b") ")[2].startswith(b"S")
    return True

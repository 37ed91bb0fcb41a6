"""Checking that a fork would be equivalent to a cold start.

A fork has only the thread that forked. It also shares descriptors and shared memory with the
original process, where a cold start would have its own.
"""

import asyncio
import contextlib
import functools
import signal
import stat
import sys
from types import FrameType, ModuleType
from typing import Any

from ractor_core._internal_api import is_past_forking

from .. import _cpython
from .._libraries import reloader_internals
from .descriptors import is_shareable, lowest_free_descriptor, name_of, open_descriptors
from .event_loops import DescriptorRenewal, EventLoops
from .native_threads import native_threads
from .obstacle import Obstacle

NATIVE_THREADS = Obstacle("", "started threads in compiled code")
_SHARED_MEMORY = Obstacle("", "made shared memory or a semaphore")


def _shared_mappings() -> int:
    with contextlib.suppress(OSError), open("/proc/self/maps", "rb") as file:
        # An event loop's ring is judged by its descriptor.
        return (maps := file.read()).count(b" rw-s ") - maps.count(b"[io_uring]")
    # Without /proc, take the module that makes semaphores for one of them.
    return "multiprocessing.synchronize" in sys.modules


def is_fork_unsafe_now() -> bool:
    """Whether a held lock or a running event loop rules out a fork for the moment.

    A fork resets logging's lock, which its holder could then not release. Django imports the
    classes that its settings name with that lock held. An import hook may hold the import lock. An
    event loop cannot be renewed while it runs.
    """
    return _cpython.holds_a_lock_that_a_fork_resets() or asyncio._get_running_loop() is not None


class ForkSafety:
    """Checks threads, descriptors, shared memory, alarms and scheduled jobs around each fork."""

    def __init__(self) -> None:
        self._mappings = _shared_mappings()
        # The threads that outlived the last fork. While one runs, another fork would be in vain.
        self._blocking: set[str] = set()
        self._event_loops = EventLoops()
        self._renewals: list[DescriptorRenewal] = []
        # What rules out every later fork, and can only be noticed as it happens.
        self._noted: Obstacle | None = None
        self._patches = contextlib.ExitStack()
        reloader_internals.subscribe("mmap.__new__", self._on_mapping)
        self.begin_process()

    def close(self) -> None:
        reloader_internals.unsubscribe("mmap.__new__", self._on_mapping)
        self._event_loops.close()
        self._patches.close()

    def note_import(self, module: ModuleType) -> None:
        self._event_loops.note_import(module)
        if module.__name__ == "apscheduler.schedulers.base":
            self._notice_jobs(module.BaseScheduler)

    def _notice_jobs(self, scheduler: Any) -> None:
        """A job's time would have passed in a later fork, and the scheduler would skip it."""

        @functools.wraps(scheduler.add_job)
        def add_job(*arguments: Any, **options: Any) -> Any:
            self._noted = Obstacle("", "scheduled a job")
            return patch.plain(*arguments, **options)

        patch = reloader_internals.MonkeyPatch(scheduler, "add_job", add_job)
        patch.open()
        self._patches.callback(patch.close)

    def _on_mapping(self, caller: FrameType, arguments: tuple[Any, ...]) -> None:
        """Without /proc, assume that memory with no file behind it is shared, and stays mapped."""
        if sys.platform != "linux" and arguments[0] == -1:
            self._noted = _SHARED_MEMORY

    def begin_process(self) -> None:
        """Accept the descriptors now open: they are the server's, or were found harmless."""
        self._descriptors = {key: it.st_ino for key, it in open_descriptors().items()}
        for renewal in self._renewals:  # each later fork must replace them too
            for descriptor in renewal.descriptors:
                self._descriptors.pop(descriptor, None)
        self._free_descriptor = lowest_free_descriptor()

    def looks_safe(self) -> bool:
        """Guess whether `before_fork` would agree. This is cheap enough for every module."""
        is_ruled_out = self._noted or is_past_forking()
        return not is_ruled_out and lowest_free_descriptor() == self._free_descriptor

    def before_fork(self) -> Obstacle | None:
        """Return what makes a fork unsafe, or None."""
        if self._noted:
            return self._noted
        if _cpython.other_threads() or is_past_forking():
            return Obstacle("", "started a thread")
        if self._blocking and not self._blocking.isdisjoint(native_threads()):
            return self.after_fork()
        opened = {
            descriptor: status
            for descriptor, status in open_descriptors().items()
            if self._descriptors.get(descriptor) != status.st_ino
            and not stat.S_ISCHR(status.st_mode)  # such as /dev/null or /dev/urandom
            and not is_shareable(descriptor, status)
        }
        self._renewals = self._event_loops.plan(opened)
        if left := opened.keys() - {it for each in self._renewals for it in each.descriptors}:
            return Obstacle("", f"left {name_of(min(left))} open")
        if _shared_mappings() > self._mappings:
            return _SHARED_MEMORY
        if any(signal.getitimer(signal.ITIMER_REAL)):
            return Obstacle("", "set an alarm")
        self._free_descriptor = lowest_free_descriptor()
        return None

    def renew_descriptors(self) -> None:
        """Give this process its own descriptors for event loops. Call it on both sides of the fork.

        If the original kept its pipes, the checkpoint's copies of their ends would keep it from
        ever reading to the end of one.
        """
        for renewal in self._renewals:
            renewal.run()

    def after_fork(self) -> Obstacle | None:
        """Check the original for threads of compiled code. Only now can that be done, because
        OpenBLAS ends its threads at each fork, and starts new ones when it needs them."""
        self._blocking = native_threads()
        return NATIVE_THREADS if self._blocking else None

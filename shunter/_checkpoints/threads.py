"""Holding back the threads that the import starts, so that they end no checkpoints.

The system may delay any thread. So a cold start in which a thread does not run until the import has
ended is a true one, unless the import waits for that thread. At any sign of a wait, all start.

Only Linux holds threads. Noticing a wait takes /proc, and a thread of ours, which on macOS would
itself end the checkpoints.
"""

import concurrent.futures
import contextlib
import functools
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

from .. import _cpython
from .._libraries import reloader_internals
from .obstacle import place_of
from .wait_detector import WaitDetector

# An import that asks this often whether an event, a future or a thread is done is polling.
_MOST_POLLS = 200
_ENDING_SECONDS = 0.02
_FORK_EVENTS = ("os.fork", "os.forkpty")


class HeldThreads:
    """Delays `Thread.start` during an import, until the import ends or waits for something."""

    def __init__(
        self,
        roots: reloader_internals.Roots,
        is_allowed: Callable[[str], bool],
        on_held: Callable[[str], None],
    ) -> None:
        """Both callbacks are given the line of the project that starts a thread. `is_allowed` says
        whether to hold that thread, and `on_held` hears that it is held."""
        # The line that started the latest thread, whether that was held or not.
        self.last_place = ""
        # The lines whose threads were held until the import seemed to be spinning.
        self.stalled: set[str] = set()
        self._roots, self._is_allowed, self._on_held = roots, is_allowed, on_held
        self._held: dict[threading.Thread, str] = {}
        self._importing_thread = threading.get_ident()
        self._lock = threading.RLock()
        self._polls = 0
        # False once a thread has outlasted `_let_others_end`.
        self._may_wait = True
        self._wait_detector = WaitDetector(self._on_wait)
        # The modules whose code was running when a held thread was started.
        self._starters: set[str] = set()
        self._is_forking = False
        self._start_patch = _patch(threading.Thread, "start", self._start)
        # These are in place only while a thread is held.
        self._wait_patches = {
            "alive": _patch(threading.Thread, "is_alive", self._is_alive),
            "set": _patch(threading.Event, "is_set", self._is_set),
            "done": _patch(concurrent.futures.Future, "done", self._is_set),
            "join": _patch(threading.Thread, "join", self._wait),
            "wait": _patch(threading.Condition, "wait", self._wait),
            "sleep": reloader_internals.CallHook(time, "sleep", lambda *_: self.release()).patch,
            **{name: self._patch_identifier(name) for name in ("ident", "native_id")},
        }
        self._start_patch.open()
        for event in _FORK_EVENTS:
            reloader_internals.subscribe(event, self._before_the_app_forks)

    def close(self) -> None:
        if self._start_patch.users:
            self.release()
            self._wait_detector.stop()
            self._start_patch.close()
            for event in _FORK_EVENTS:
                reloader_internals.unsubscribe(event, self._before_the_app_forks)

    def _before_the_app_forks(self, caller: FrameType, arguments: tuple[Any, ...]) -> None:
        """Stop holding, or the child would start the held threads too, and hold its own."""
        if not self._is_forking:
            self.close()

    def release(self) -> None:
        """Start every thread that is held, in order."""
        with self._lock, reloader_internals.Unobserved():
            if held := list(self._held):
                self._held.clear()
                self._wait_detector.ask_to_stop()
                for patch in self._wait_patches.values():
                    patch.close()
                for thread in held:
                    self._start_patch.plain(thread)

    @property
    def places(self) -> list[str]:
        """The lines that started the threads which are held now."""
        return list(self._held.values())

    @property
    def are_others_running(self) -> bool:
        return _cpython.other_threads() > self._wait_detector.is_running

    @contextlib.contextmanager
    def forking(self) -> Iterator[None]:
        """Wrap the fork of a checkpoint. The block ends in this process, and in each new worker."""
        self._wait_detector.stop()
        self._is_forking = True
        try:
            yield
        finally:
            self._is_forking = False
            _cpython.revive_unstarted_threads(self._held)

    def watch(self) -> None:
        """Restart the wait detector when the import goes on after `forking`."""
        if self._held:
            self._wait_detector.start()

    def _start(self, plain: Callable[..., None], thread: threading.Thread) -> None:
        if reloader_internals.is_unobserved() or not self._start_patch.users:
            return plain(thread)
        if not self._held and self._can_hold_any:
            with reloader_internals.Unobserved():
                self._wait_detector.stop()  # now, for its last report may still need the lock
                self._let_others_end()
        with reloader_internals.Unobserved(), self._lock:
            place = self.last_place = place_of(sys._getframe(), self._roots)
            if self._may_hold(thread) and self._is_allowed(place):
                return self._hold(thread, place)
        self.release()
        return plain(thread)

    def _let_others_end(self) -> None:
        """Wait a moment for threads that have just been told to end, as those of a pool have."""
        deadline = time.monotonic() + _ENDING_SECONDS
        while self._may_wait and self.are_others_running:
            time.sleep(0.001)
            self._may_wait = time.monotonic() < deadline

    @property
    def _can_hold_any(self) -> bool:
        return (
            sys.platform == "linux"
            and threading.get_ident() == self._importing_thread
            # Any thread may then be a scheduler's, which skips the jobs that it is late for.
            and "apscheduler" not in sys.modules
        )

    def _may_hold(self, thread: threading.Thread) -> bool:
        return (
            self._can_hold_any
            and not self.are_others_running
            and thread not in self._held
            and _cpython.is_unstarted(thread)
        )

    def _hold(self, thread: threading.Thread, place: str) -> None:
        if not self._held:
            self._polls = 0
            for patch in self._wait_patches.values():
                patch.open()
            self._wait_detector.start()
        self._held[thread] = place
        self._on_held(place)
        _cpython.list_as_starting(thread)
        for frame, _ in traceback.walk_stack(sys._getframe()):
            self._starters.add(reloader_internals.module_of(frame))

    def _on_wait(self, is_spinning: bool) -> None:
        """Start the held threads, because the import waits. The detector's thread calls this."""
        if is_spinning:
            self.stalled.update(self.places)
        self.release()

    def _wait(self, plain: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        self.release()
        return plain(*arguments, **options)

    def _is_alive(self, plain: Callable[..., bool], thread: threading.Thread) -> bool:
        self._note_poll()
        with self._lock:
            return thread in self._held or plain(thread)

    def _is_set(self, plain: Callable[..., bool], event: object) -> bool:
        if not reloader_internals.is_unobserved():
            self._note_poll()
        return plain(event)

    def _note_poll(self) -> None:
        self._polls += 1
        if self._polls > _MOST_POLLS:
            self.release()

    def _patch_identifier(self, name: str) -> reloader_internals.MonkeyPatch:
        """Return a patch that starts the held threads when `ident` or `native_id` is read.

        Only a running thread has these, and code that has just started one may rely on them.
        """

        def get(thread: threading.Thread) -> Any:
            if thread in self._held and not _is_listing_threads(sys._getframe(1)):
                self.release()
            return patch.plain.__get__(thread)

        patch = reloader_internals.MonkeyPatch(threading.Thread, name, property(get))
        return patch

    def would_restart_a_thread(self, module: str) -> bool:
        """Return whether this module's handlers of `os.register_at_fork` must not run now.

        A module that has started a thread registers a handler in order to restart it in a fork. In
        a fork of a checkpoint the thread has yet to start.
        """
        return self._is_forking and bool(self._held) and module in self._starters


def _patch(
    owner: type, name: str, replacement: Callable[..., Any]
) -> reloader_internals.MonkeyPatch:
    """Patch a method. `replacement` is given the original method, and then the arguments."""

    @functools.wraps(getattr(owner, name))
    def method(*arguments: Any, **options: Any) -> Any:
        return replacement(patch.plain, *arguments, **options)

    patch = reloader_internals.MonkeyPatch(owner, name, method)
    return patch


def _is_listing_threads(frame: FrameType) -> bool:
    """Whether this is `threading` itself or our own code, which allow for a missing identifier."""
    return reloader_internals.is_unobserved() or reloader_internals.module_of(frame) == "threading"

"""Taking one checkpoint, for either server."""

import gc
import threading
import time
from collections.abc import Callable
from types import ModuleType

from ractor_core._internal_api import Left, Resumed, leave_template

from .._libraries import hosting
from .dice import Dice
from .obstacle import Obstacle
from .true_copy import TrueCopy

# A checkpoint costs the import about five forks, for it copies each page that it goes on to touch.
# So each stretch between two is to be as long as all before it, and they stay few.
_LEAST_SECONDS_APART = 0.25
# Where a reload is likely to need one: after a library, and in a file that was edited lately.
_LIBRARY_TO_ALL_BEFORE = 0.15
_LEAST_LIBRARY_SECONDS = 0.1
_LEAST_FORKS_APART = 5


class Forker(hosting.Listener):
    """Follows the imports, and has the clock by which checkpoints are spaced."""

    def __init__(self, before_freeze: Callable[[], object]) -> None:
        self.dice = Dice()
        self._copy = TrueCopy()
        self._before_freeze = before_freeze
        # For each module that is running, whether it is the project's.
        self._running: list[bool] = []
        self._thread = threading.get_ident()
        self._fork_seconds = 0.002
        self._seconds_before = 0.0
        self._last = time.perf_counter()

    def close(self) -> None:
        self.dice.close()

    @property
    def is_called_by_project(self) -> bool:
        """Or by the server: whether a library that runs now is not just part of another."""
        return self._is_our_thread and (not self._running or self._running[-1])

    @property
    def _is_our_thread(self) -> bool:
        return threading.get_ident() == self._thread

    def before_module(self, module: ModuleType, path: str, is_project: bool) -> None:
        if self._is_our_thread:
            self._running.append(is_project)

    def after_module(
        self, module: ModuleType, is_project: bool, error: BaseException | None
    ) -> None:
        if not (is_project or error):
            self.dice.note_import(module)
        if self._is_our_thread:
            self._running.pop()

    @property
    def seconds(self) -> float:
        """How long the import takes to get here."""
        return self._seconds_before + time.perf_counter() - self._last

    def is_due(self, is_wanted: bool = False) -> bool:
        apart = self._fork_seconds * _LEAST_FORKS_APART
        if not is_wanted:
            apart = max(apart, _LEAST_SECONDS_APART, self._seconds_before)
        return time.perf_counter() - self._last >= apart

    def is_heavy(self, library_seconds: float) -> bool:
        return library_seconds > max(self.seconds * _LIBRARY_TO_ALL_BEFORE, _LEAST_LIBRARY_SECONDS)

    def begin_process(self) -> None:
        """Call it in a resumed worker, once it has opened what the server needs."""
        self._copy.begin_process()
        self._last = time.perf_counter()

    def looks_unchanged(self) -> bool:
        return self._copy.looks_unchanged()

    def fork(self, is_last: bool = False) -> Left | Resumed | Obstacle:
        self._seconds_before = self.seconds
        try:
            return self._copy.before_fork() or self._fork(is_last)
        finally:
            self._last = time.perf_counter()

    def _settle(self, generation: int = 2) -> None:
        # A later collection would write to every object, and so copy every page.
        gc.collect(generation)
        self._before_freeze()
        gc.freeze()

    def _fork(self, is_last: bool) -> Left | Resumed | Obstacle:
        """If no other will follow, the checkpoint can settle by itself while the worker goes on."""
        self.dice.before_fork()
        if not is_last:
            self._settle(generation=0)
        began = time.perf_counter()
        try:
            outcome = leave_template(self._settle if is_last else None)
        except OSError as error:
            return Obstacle("", f"could not be forked ({error})")
        if isinstance(outcome, Resumed):
            self.dice.in_fork()
            return outcome
        self._fork_seconds = time.perf_counter() - began
        if obstacle := self._copy.after_fork():
            outcome.discard()
            return obstacle
        return outcome

"""Taking one checkpoint, for either server."""

import gc
import mmap
import resource
import threading
import time
from collections.abc import Callable
from types import ModuleType

from ractor_core._internal_api import ForkedTemplate, Resumed, leave_template

from .._libraries import reloader_internals
from .fork_handlers import ForkHandlers
from .fork_safety import ForkSafety, is_fork_unsafe_now
from .obstacle import Obstacle
from .random_generators import RandomGenerators
from .system_proxies import SystemProxies


class Forker(reloader_internals.Listener):
    """Forks checkpoints, and measures the import's time and memory between them."""

    def __init__(self, before_freeze: Callable[[], object]) -> None:
        self.generators = RandomGenerators()
        self.handlers = ForkHandlers()
        self._safety = ForkSafety()
        self._proxies = SystemProxies()
        self._before_freeze = before_freeze
        # For each module that is running, whether it is the project's.
        self._running: list[bool] = []
        self._thread = threading.get_ident()
        self.fork_seconds = 0.002
        self._faults_at_fork = _page_faults()
        self._seconds_before = 0.0
        self._last = time.perf_counter()

    def close(self) -> None:
        self.generators.close()
        self.handlers.close()
        self._safety.close()
        self._proxies.close()

    @property
    def is_called_by_project(self) -> bool:
        """Whether the project or the server, and not a library, asked for the current import."""
        return self.is_our_thread and (not self._running or self._running[-1])

    @property
    def depth(self) -> int:
        """How many modules are running."""
        return len(self._running)

    @property
    def is_our_thread(self) -> bool:
        return threading.get_ident() == self._thread

    def before_module(self, module: ModuleType, path: str, is_project: bool) -> None:
        if self.is_our_thread:
            self._running.append(is_project)

    def after_module(
        self, module: ModuleType, is_project: bool, error: BaseException | None
    ) -> None:
        if not (is_project or error):
            self.generators.note_import(module)
            self._safety.note_import(module)
            self._proxies.note_import(module)
        if self.is_our_thread:
            self._running.pop()

    @property
    def seconds(self) -> float:
        """How long the import takes to get here."""
        return self._seconds_before + time.perf_counter() - self._last

    @property
    def seconds_since_fork(self) -> float:
        return time.perf_counter() - self._last

    @property
    def own_memory(self) -> int:
        """Roughly the bytes that this process has written to since its last fork."""
        return (_page_faults() - self._faults_at_fork) * mmap.PAGESIZE

    def begin_process(self) -> None:
        """Reset the measurements in a resumed worker, once it has opened what the server needs."""
        self._safety.begin_process()
        # A new process counts from 0, and the pages that it copied as a spare are its own too.
        self._last, self._faults_at_fork = time.perf_counter(), 0

    def must_wait(self) -> bool:
        """Return whether a fork would be unsafe at this place, although a later one may not."""
        return is_fork_unsafe_now() or self.handlers.could_deadlock()

    def looks_safe(self) -> bool:
        return self._safety.looks_safe()

    def fork(self, finish: Callable[[], None] | None = None) -> ForkedTemplate | Resumed | Obstacle:
        """Fork a checkpoint.

        Returns a `ForkedTemplate` in this process, `Resumed` in each worker that later starts from
        the checkpoint, or an `Obstacle` if forking is not safe. If `finish` is given, the
        checkpoint calls it and runs a full garbage collection while this process goes on.
        """
        self._seconds_before = self.seconds
        try:
            return self._safety.before_fork() or self._fork(finish)
        finally:
            self._last = time.perf_counter()

    def _settle(self, generation: int = 2) -> None:
        # A later collection would write to every object, and so copy every page.
        gc.collect(generation)
        self._before_freeze()
        gc.freeze()

    def _fork(self, finish: Callable[[], None] | None) -> ForkedTemplate | Resumed | Obstacle:
        def prepare() -> None:
            assert finish is not None
            finish()
            self._settle()

        self.generators.before_fork()
        if finish is None:
            self._settle(generation=0)
        began = time.thread_time()  # the wall clock would count the turns of other processes
        try:
            outcome = leave_template(finish and prepare)
        except OSError as error:
            return Obstacle("", f"could not be forked ({error})")
        self._safety.renew_descriptors()
        if isinstance(outcome, Resumed):
            self.generators.in_fork()
            return outcome
        self.fork_seconds, self._faults_at_fork = time.thread_time() - began, _page_faults()
        if obstacle := self._safety.after_fork():
            outcome.discard()
            return obstacle
        return outcome


def _page_faults() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt

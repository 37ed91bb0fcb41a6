"""Keeps the ages of waits up to date, and logs a deadlock once it has lasted."""

import asyncio
import logging
import time
from collections.abc import Callable
from dataclasses import replace

from ..._libraries import interlock_internals
from .._frames.peeking import forget_classes
from .._frames.stacks import StackCache, Strand, key_of
from .._gathering.ages import ages
from .._gathering.survey import with_greenlets
from .._judging.graph import find_cycles
from .._report import HELD_KINDS, WorkerReport
from .._showing.as_text import render_cycle
from .._waits.waits import wait_in

logger = logging.getLogger("uvicorn.error")

_CHECK_SECONDS = 0.5
# With very many tasks, checks get rarer, so that they take at most this share of a core.
_SHARE_OF_A_CORE = 0.005
_LONGEST_PAUSE = 5.0
LASTING_SECONDS = 10.0


class DeadlockMonitor:
    """Samples the tasks and threads periodically, and logs each lasting deadlock once.

    A sample reads only one attribute of each task and thread. A full report is made only when one
    of them has waited for long in a way that could be part of a cycle.
    """

    def __init__(
        self,
        loop: asyncio.AbstractEventLoop,
        capture: Callable[[], WorkerReport],
        page: str | None = None,
    ) -> None:
        self._loop = loop
        self._capture = capture
        self._where_to_look = (
            f"The full stacks are at {page}"
            if page
            else "To log the full stacks, send SIGUSR1 to the server's main process."
        )
        self._due = 0.0
        # For each thread or task that has stood still for long, whether it could be in a cycle.
        self._lasting: dict[int, bool] = {}
        self._logged: set[frozenset[tuple[str, str | None]]] = set()
        self._has_failed = False

    def check_if_due(self) -> float:
        """Run a check if one is due, and return the seconds until the next."""
        if time.monotonic() >= self._due:
            started = time.thread_time()
            try:
                self.look()
            except Exception:
                if not self._has_failed:
                    logger.exception("Could not look for deadlocks")
                self._has_failed = True
            pause = (time.thread_time() - started) / _SHARE_OF_A_CORE
            self._due = time.monotonic() + min(max(pause, _CHECK_SECONDS), _LONGEST_PAUSE)
        return max(self._due - time.monotonic(), 0.001)

    def look(self) -> None:
        tasks, threads = asyncio.all_tasks(self._loop), interlock_internals.current_frames()
        ages.look(tasks, threads)
        strands: list[Strand] = [*tasks, *threads]
        old = [it for it in strands if ages.of(it) >= LASTING_SECONDS]
        new = [it for it in old if key_of(it) not in self._lasting]
        self._lasting = {key_of(it): self._lasting.get(key_of(it), False) for it in old}
        if new:
            stacks = interlock_internals.Stacks(set(), StackCache())
            for strand in new:
                frames = with_greenlets(stacks.frames(strand))
                wait = wait_in(frames, isinstance(strand, int))
                self._lasting[key_of(strand)] = (
                    wait.kind in (*HELD_KINDS, "join")
                    if wait
                    else interlock_internals.ends_in_a_wait(frames)
                )
            forget_classes()
        if not any(self._lasting.values()):
            self._logged.clear()
        elif new:
            # A cycle has lasted long enough once its newest member has, whatever that waits in.
            self._log_new_cycles()

    def _log_new_cycles(self) -> None:
        report = self._capture()
        owners = {owner.id: owner for owner in report.owners}
        for cycle in find_cycles(report.owners):
            members = tuple(owners[number] for number in cycle)
            key = frozenset((owner.name, owner.label) for owner in members)
            has_lasted = all((owner.waited or 0) >= LASTING_SECONDS for owner in members)
            if has_lasted and not any(key & logged for logged in self._logged):
                self._logged.add(key)
                logger.error(
                    "Worker %d has been deadlocked for %g s.\n%s\n  %s",
                    report.pid,
                    LASTING_SECONDS,
                    render_cycle(replace(report, owners=members)),
                    self._where_to_look,
                )

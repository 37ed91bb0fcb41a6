"""Makes this process's report from the interlock's snapshot and from what the threads are doing."""

import asyncio
import dataclasses
import logging
import math
import os
import time
from typing import Any, NamedTuple

from ractor_core._internal_api import descendants

from ... import _process
from ..._libraries import interlock_internals
from .._frames.peeking import forget_classes
from .._frames.slots import can_read_with_blocks
from .._frames.stacks import RawFrame, StackCache, StackReader
from .._report import BLOCKED_LOOP, AppRactor, OwnerReport, Stack, WorkerReport
from .._waits.calls import name_wait
from .explaining import explain
from .requests import ActiveRequest, Summaries, requests_in_flight
from .survey import Survey
from .threads import ThreadFrames, in_debugger

# A ractor that is inside C code cannot say where it is, and must not hold the report up.
_RACTOR_TIMEOUT = 0.1


def capture(
    loop: asyncio.AbstractEventLoop, blocking_stack: Stack = (), loop_thread: int | None = None
) -> WorkerReport:
    """Return the report of this process: its owners, their stacks and their waits."""
    # A collection would be slow, and would run the application's finalizers in this thread.
    with interlock_internals.collector_paused():
        walks = StackCache()
        collector = _OwnerCollector(walks)
        if _process.executor.interlock is None:
            collector.add_requests(requests_in_flight(loop, walks), loop_thread)
        collector.link_threads(ThreadFrames(), loop_thread if blocking_stack else None)
        try:
            owners = explain(
                collector.owners, collector.strands, Survey(loop, walks), collector.reader
            )
        except Exception:
            # The stacks alone are still worth having.
            logging.getLogger("uvicorn.error").exception("Could not tell who holds what")
            owners = tuple(collector.owners.values())
        finally:
            forget_classes()
    return WorkerReport(
        os.getpid(),
        owners,
        in_debugger(),
        blocking_stack=blocking_stack,
        sees_holders=can_read_with_blocks(),
    )


def with_ractors(report: WorkerReport) -> WorkerReport:
    reader = StackReader()
    ractors = tuple(
        AppRactor(sketch.label, sketch.pid, stack := reader.read(sketch.stack), name_wait(stack))
        for sketch in descendants(_RACTOR_TIMEOUT)
    )
    return dataclasses.replace(report, ractors=ractors)


class _SharedStack(NamedTuple):
    """A stack that has been read once, for all the owners that are on the same lines."""

    # The cache's key is the id of this object, so the object has to stay alive.
    frames: Summaries
    raw: tuple[RawFrame, ...]
    saved_at: float
    stack: Stack
    waits_in: str | None


class _OwnerCollector:
    """Collects the owners of a report: the interlock's, and the requests that it does not know."""

    def __init__(self, walks: StackCache) -> None:
        self.owners: dict[int, OwnerReport] = {}
        # For each owner, the keys of its own thread or task, and of the one that it is shown at.
        self.strands: dict[int, tuple[int, ...]] = {}
        self._thread_of: dict[int, int | None] = {}
        self._innermost: dict[int, RawFrame] = {}
        self.reader = StackReader()
        self._seen: dict[int, _SharedStack] = {}
        snapshots = interlock_internals.snapshot_of(_process.interlock, walks)
        now, wall_clock = time.monotonic(), time.time()
        for snapshot in snapshots:
            seconds = now - snapshot.since
            owner = OwnerReport(
                id=snapshot.id,
                name=snapshot.name,
                label=snapshot.label,
                holds=snapshot.holds,
                awaits=snapshot.awaits,
                permits_loads=snapshot.permits_loads,
                seconds=seconds,
                blocked_by=snapshot.blocked_by,
                waits_for=interlock_internals.joins_of(snapshot),
            )
            self.strands[owner.id] = interlock_internals.strands_of(snapshot)
            self._add(owner, snapshot.stack, snapshot.thread_id, wall_clock - seconds)

    def _add(
        self,
        owner: OwnerReport,
        frames: Summaries,
        thread: int | None,
        running_since: float = math.inf,
    ) -> None:
        if (seen := self._seen.get(id(frames))) is None:
            raw = tuple([(frame.filename, frame.lineno or 0, frame.name) for frame in frames])
            stack = self.reader.read(raw)
            seen = _SharedStack(frames, raw, self.reader.saved_at(raw), stack, name_wait(stack))
            self._seen[id(frames)] = seen
        stack, waits_in = seen.stack, seen.waits_in
        if seen.saved_at > running_since:
            stack = self.reader.read(seen.raw, running_since)
            waits_in = name_wait(stack)
        self.owners[owner.id] = owner.replace(
            stack=stack, waits_in=None if owner.awaits else waits_in
        )
        self._thread_of[owner.id] = thread
        if seen.raw:
            self._innermost[owner.id] = seen.raw[-1]

    def _change(self, number: int, **changes: Any) -> None:
        self.owners[number] = self.owners[number].replace(**changes)

    def add_requests(self, requests: list[ActiveRequest], loop_thread: int | None) -> None:
        by_name = {owner.name: owner.id for owner in self.owners.values()}
        by_thread = {thread: number for number, thread in self._thread_of.items() if thread}
        for request in requests:
            # A request that holds or awaits a Lock is in the snapshot already, without its label.
            known = by_name.get(request.task_name, by_thread.get(request.pool_thread or 0))
            if known is not None:
                self._change(known, label=request.label)
                self.strands[known] = (request.task_id, self.strands[known][-1])
                continue
            # The task's own number keeps the id the same from one report to the next.
            digits = request.task_name.removeprefix("Task-")
            number = int(digits) if digits.isdecimal() else 1
            while number in self.owners:
                number += 1
            self.strands[number] = (request.task_id,)
            owner = OwnerReport(number, request.task_name, request.label)
            self._add(owner, request.stack, request.pool_thread or loop_thread)

    def link_threads(self, threads: ThreadFrames, blocked_loop_thread: int | None) -> None:
        """Add the edges that the interlock cannot know: joins, futures and a blocked loop."""
        residents: dict[int | None, list[int]] = {}
        occupants: dict[int | None, list[int]] = {}
        for number, thread in self._thread_of.items():
            residents.setdefault(thread, []).append(number)
            # A loop's thread has many owners, and all but the one it is running are suspended.
            if threads.is_at(thread, self._innermost.get(number)):
                occupants.setdefault(thread, []).append(number)
        for thread, numbers in occupants.items():
            awaited = threads.awaited_by(thread, ends=residents)
            waits_for = tuple(number for other in awaited for number in residents[other])
            for number in numbers:
                if not (owner := self.owners[number]).awaits:
                    self._change(number, waits_for=owner.waits_for + waits_for)
        if blocked_loop_thread is not None and blocked_loop_thread in occupants:
            blockers = tuple(occupants[blocked_loop_thread])
            for number in residents[blocked_loop_thread]:
                if number not in blockers:
                    self._change(number, waits_in=BLOCKED_LOOP, waits_for=blockers)

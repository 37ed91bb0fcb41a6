"""Every thread and task of a process: what it waits for, and who is in its way."""

import asyncio
import threading
import time
from collections.abc import Collection, Hashable, Iterable, Mapping
from functools import cached_property
from types import FrameType

from ..._libraries import interlock_internals
from .._components import cycles_in
from .._frames import slots
from .._frames.bytecode import code_info
from .._frames.peeking import evaluate, kinds, module_of, peek
from .._frames.stacks import StackCache, Strand, key_of
from .._report import HELD_KINDS
from .._waits import sqlite_files
from .._waits.holds import HeldResource, holds_in
from .._waits.waits import ResourceWait, capacity, is_free, recorded_holder, wait_in
from .ages import ages
from .notable_frames import NotableFrames, notable_frames_in
from .threads import ThreadFrames

# A cycle through a wait with a timeout must last this long to be more than a retry.
_TIMED_CYCLE_SECONDS = 1.0
_LOCKED_FILE_SECONDS = 0.4
_RECHECK_DELAYS = (0.005, 0.01)
_LONG_QUEUE = 50
# More frames than a pool or a database driver awaits through.
_DRIVER_DEPTH = 10


class Survey:
    """A snapshot of what every thread and task waits for and holds.

    Threads keep running while the snapshot is taken, so it may be inconsistent. `deadlocks`
    therefore confirms each cycle with further snapshots.
    """

    def __init__(
        self, loop: asyncio.AbstractEventLoop, walks: StackCache, among: Collection[Strand] = ()
    ) -> None:
        self._loop = loop
        # A recheck passes `among`, a cycle and all that it waits for, to skip the other tasks.
        tasks = (
            {it for it in among if not isinstance(it, int)} if among else asyncio.all_tasks(loop)
        )
        self.stacks = interlock_internals.Stacks(set(tasks), walks, tasks)
        if not among:
            ages.look(tasks, self.stacks.threads)
        # The task that the loop is running has the frames of the loop's thread, and stands for it.
        self._running = asyncio.current_task(loop)
        self._loop_thread = self.stacks.thread_running(self._running) if self._running else None
        others = [t for t in self.stacks.threads if t != self._loop_thread]
        self.strands: dict[int, Strand] = {key_of(it): it for it in among or (*tasks, *others)}
        self.strands.pop(threading.get_ident(), None)
        if self._loop_thread == threading.get_ident():
            self.strands.pop(id(self._running), None)
        self._walks = walks
        self._by_shape: dict[interlock_internals.Shape, NotableFrames] = {}
        self.frames: dict[Strand, list[FrameType]] = {}
        self.notable_frames: dict[Strand, NotableFrames] = {}
        self.waits: dict[Strand, ResourceWait] = {}
        for strand in self.strands.values():
            frames = self.stacks.frames(strand)
            if (notable_frames := self._notable_frames_in(frames)).has_greenlet:
                frames = with_greenlets(frames)
                notable_frames = self._notable_frames_in(frames)
            self.frames[strand], self.notable_frames[strand] = frames, notable_frames
            if wait := wait_in(frames, self._thread_of(strand) is not None):
                self.waits[strand] = wait
        self._holders: dict[int, tuple[tuple[Strand, ...], bool]] = {}
        self.locked_file = self._find_locked_file()

    def _notable_frames_in(self, frames: list[FrameType]) -> NotableFrames:
        shape = self._walks.shape(frames)
        if (known := self._by_shape.get(shape)) is None:
            known = self._by_shape[shape] = notable_frames_in(shape.codes, shape.offsets)
        return known

    def app_frames(self, strand: Strand) -> list[FrameType]:
        frames = self.frames[strand]
        return [frames[index] for index in self.notable_frames[strand].app]

    def _thread_of(self, strand: Strand) -> int | None:
        if isinstance(strand, int):
            return strand
        return self._loop_thread if strand is self._running else None

    def _strand_in(self, thread: object) -> Strand | None:
        if thread is not None and thread == self._loop_thread:
            return self.strands.get(id(self._running))
        return self.strands.get(thread) if isinstance(thread, int) else None

    def waits_for_its_loop(self, strand: Strand) -> bool:
        """Return whether the strand is a task whose loop another task blocks with a wait."""
        return self._thread_of(strand) is None and self._running in self.waits

    def age(self, strand: Strand) -> float:
        return ages.of(self._thread_of(strand) or strand)

    def _find_locked_file(self) -> sqlite_files.LockedFile | None:
        """Return the locked SQLite file, if any, and reclassify the SQLite calls.

        Calls that wait for the file get it as their common resource. Other calls are merely slow.
        """
        calls = {strand: wait for strand, wait in self.waits.items() if wait.kind == "sqlite"}
        self._blocked_connections: set[int] = set()
        lasting = [strand for strand in calls if self.age(strand) >= _LOCKED_FILE_SECONDS]
        file = sqlite_files.only_locked_file() if lasting else None
        native_ids = {thread.ident: thread.native_id for thread in threading.enumerate()}
        for strand, wait in calls.items():
            thread = self._thread_of(strand) or _aiosqlite_thread(self.frames[strand])
            if file and strand in lasting and sqlite_files.is_asleep(native_ids.get(thread)):
                self._blocked_connections.add(id(wait.resource))
                self.waits[strand] = ResourceWait(
                    "sqlite", "a locked SQLite file", file, is_timed=True
                )
            else:
                self.waits[strand] = ResourceWait("other", wait.call, None)
        return file

    @cached_property
    def _holds(self) -> dict[int, list[tuple[Strand, HeldResource]]]:
        holds: dict[int, list[tuple[Strand, HeldResource]]] = {}
        wanted = {id(it.resource): it for it in self.waits.values() if it.kind in HELD_KINDS}
        # A holder is seldom among many that wait on the same line, so such long queues are searched
        # only if some holders are still missing.
        for strands in self._split_by_queue_length():
            inert: set[int] = set()
            for strand in strands:
                for hold in holds_in(self.frames[strand], inert):
                    if (resource := self._held_through(hold)) is not None:
                        holds.setdefault(id(resource), []).append((strand, hold))
            if all(_is_accounted_for(wait, holds.get(key, [])) for key, wait in wanted.items()):
                break
        return holds

    def _split_by_queue_length(self) -> tuple[list[Strand], list[Strand]]:
        queues: dict[Hashable, list[Strand]] = {}
        for strand in self.frames:
            wait = self.waits.get(strand)
            queue = wait and (id(wait.resource), self.notable_frames[strand].place)
            queues.setdefault(queue, []).append(strand)
        others: list[Strand] = []
        in_long_queues: list[Strand] = []
        for key, strands in queues.items():
            (in_long_queues if key and len(strands) >= _LONG_QUEUE else others).extend(strands)
        return others, in_long_queues

    def _held_through(self, hold: HeldResource) -> object:
        if "sqlite3.Connection" not in kinds(hold.resource):
            return hold.resource
        is_blocked = id(hold.resource) in self._blocked_connections
        is_writer = not is_blocked and sqlite_files.is_in_transaction(hold.resource)
        return self.locked_file if is_writer else None

    def holders(self, wait: ResourceWait) -> tuple[tuple[Strand, ...], bool]:
        """Return the known holders of what is waited for, and whether they are all the holders."""
        if wait.kind not in HELD_KINDS:
            return (), False
        if (key := id(wait.resource)) not in self._holders:
            self._holders[key] = self._find_holders(wait)
        return self._holders[key]

    def _find_holders(self, wait: ResourceWait) -> tuple[tuple[Strand, ...], bool]:
        resource = wait.resource
        if is_free(resource):
            return (), False
        claims = self._holds.get(id(resource), [])
        claimants = tuple(dict.fromkeys(strand for strand, _ in claims))
        if wait.kind == "lock":
            recorded = recorded_holder(resource)
            if len(claimants) != 1 and recorded is not None:
                holder = self._strand_in(recorded) if isinstance(recorded, int) else None
                # Of a loop's tasks, the one that runs now need not be the one that took it.
                holder = holder if isinstance(holder, int) else self.strands.get(id(recorded))
                claimants = () if holder is None else (holder,)
            return (claimants, True) if len(claimants) == 1 else ((), False)
        if wait.kind == "semaphore":
            size = capacity(resource)
            is_all = len(claims) >= size if size else not self._is_released_manually(resource)
            return claimants, bool(claimants) and is_all
        units: dict[int, list[tuple[Strand, HeldResource]]] = {}
        for strand, hold in claims:
            units.setdefault(id(hold.unit), []).append((strand, hold))
        known = [holder for unit in units.values() if (holder := self._holder_of(unit)) is not None]
        if wait.kind == "sqlite":
            is_ours = self.locked_file is not None and self.locked_file.is_ours
            return (
                (tuple(known), True) if is_ours and len(units) == len(known) == 1 else ((), False)
            )
        size = capacity(resource)
        return tuple(dict.fromkeys(known)), size is not None and len(known) >= size > 0

    def _holder_of(self, claims: list[tuple[Strand, HeldResource]]) -> Strand | None:
        strands = {strand for strand, hold in claims if not hold.is_by_variable}
        strands = strands or {strand for strand, _ in claims}
        if len(strands) > 1:
            # A task that has handed its connection on to what it awaits still holds it.
            strands -= {lent for strand in strands for lent in self.stacks.joined_by(strand)}
        return strands.pop() if len(strands) == 1 else None

    def _is_released_manually(self, semaphore: object) -> bool:
        """Whether a running function has a call that takes or gives a permit without `with`."""
        for frames in self.frames.values():
            for frame in frames:
                if "release" in frame.f_code.co_names and module_of(frame) != "threading":
                    for action in code_info(frame.f_code).actions.values():
                        is_release = action.method == "release"
                        if is_release and evaluate(action.subject, frame) is semaphore:
                            return True
        return False

    @cached_property
    def _threads(self) -> ThreadFrames:
        return ThreadFrames()

    def joined(self, strand: Strand) -> list[Strand]:
        """Return the threads and tasks whose end the strand is waiting for."""
        thread = self._thread_of(strand)
        if thread is None:
            return [it for it in self.stacks.joined_directly_by(strand) if it in self.frames]
        if strand not in self.waits or self.waits[strand].kind != "join":
            return []
        targets = map(self._strand_in, self._threads.targets(thread))
        return [target for target in targets if target is not None]

    def in_the_way_of(self, strand: Strand) -> list[Strand]:
        wait = self.waits.get(strand)
        return [*self.joined(strand), *(self.holders(wait)[0] if wait else ())]

    def deadlocks(
        self, queues: Mapping[Strand, tuple[Strand, ...]]
    ) -> list[dict[Strand, list[Strand]]]:
        """Return each cycle that lasts, as its members' edges. `queues` are the interlock's."""
        cycles = self._cycles(queues)
        for pause in _RECHECK_DELAYS:
            if not cycles:
                break
            time.sleep(pause)
            involved = {it for cycle in cycles for s in cycle for it in self._reach(s, cycle)}
            again = Survey(self._loop, StackCache(), involved)
            lasting = {frozenset(cycle) for cycle in again._cycles(queues)}
            cycles = [
                cycle
                for cycle in cycles
                if frozenset(cycle) in lasting
                and all(self.frames[s] == again.frames[s] for s in cycle)
            ]
        return cycles

    def _reach(self, start: Strand, known: Collection[Strand]) -> list[Strand]:
        reached, seen = [start], {start}
        for strand in reached:
            for other in self.in_the_way_of(strand):
                if other not in seen and other not in known:
                    seen.add(other)
                    reached.append(other)
        return reached

    def _cycles(
        self, queues: Mapping[Strand, tuple[Strand, ...]]
    ) -> list[dict[Strand, list[Strand]]]:
        # A strand is stuck if anything that it needs is. A resource, which is a node of its own so
        # that many waiters share its edges, is stuck only if all of its holders are.
        needs: dict[Hashable, list[Hashable]] = {it: [*self.joined(it)] for it in self.frames}
        resources: dict[Hashable, list[Hashable]] = {}
        for strand, wait in self.waits.items():
            holders, is_all = self.holders(wait)
            if is_all and self._is_blocked(strand, wait):
                resource = (id(wait.resource),)
                if resource not in resources:
                    resources[resource] = list(holders)
                needs[strand].append(resource)
        for strand, blockers in queues.items():
            if strand in needs:
                node = ("queue", id(blockers))
                needs[strand].append(node)
                needs.setdefault(node, [it for it in blockers if it in self.frames])
        if needs.get(self._running):
            for strand in self.frames:
                if self.waits_for_its_loop(strand):
                    needs[strand].append(self._running)
        stuck = _stuck(needs, resources)
        return [
            {it: self._next(it, stuck, members) for it in self.frames if it in members}
            for members in map(set, cycles_in(stuck))
        ]

    def _next(
        self, node: Hashable, edges: Mapping[Hashable, list[Hashable]], members: set[Hashable]
    ) -> list[Strand]:
        found: list[Strand] = []
        for other in edges[node]:
            if isinstance(other, int | asyncio.Task):
                found += [other] if other in members else []
            elif other in members:
                found += self._next(other, edges, members)
        return found

    def _is_blocked(self, strand: Strand, wait: ResourceWait) -> bool:
        if wait.call == "RLock.acquire" and recorded_holder(wait.resource) == self._thread_of(
            strand
        ):
            return False
        if self._thread_of(strand) is None:
            future = interlock_internals.awaited_future(strand)
            if future is None or future.done():
                return False
        return not wait.is_timed or self.age(strand) >= _TIMED_CYCLE_SECONDS


def _is_accounted_for(wait: ResourceWait, claims: list[tuple[Strand, HeldResource]]) -> bool:
    if wait.kind == "lock":
        return bool(claims)
    size = capacity(wait.resource)
    found = {id(hold.unit) for _, hold in claims} if wait.kind == "pool" else claims
    return size is not None and len(found) >= size


def _stuck(
    needs: Mapping[Hashable, list[Hashable]], resources: Mapping[Hashable, list[Hashable]]
) -> dict[Hashable, list[Hashable]]:
    """Return the graph without the nodes that can finish, at once or after others have."""
    edges = {**needs, **resources}
    missing = {node: 1 if node in resources else len(others) for node, others in edges.items()}
    dependants: dict[Hashable, list[Hashable]] = {}
    for node, others in edges.items():
        for other in others:
            dependants.setdefault(other, []).append(node)
    free = [node for node, count in missing.items() if not count]
    for node in free:
        for dependant in dependants.get(node, ()):
            missing[dependant] -= 1
            if not missing[dependant]:
                free.append(dependant)
    return {node: others for node, others in edges.items() if missing[node] > 0}


def with_greenlets(frames: list[FrameType]) -> list[FrameType]:
    """Return the frames, with those of SQLAlchemy's greenlet inserted.

    SQLAlchemy's async calls run their sync half in a greenlet, which no await chain shows.
    """
    for index in range(max(len(frames) - _DRIVER_DEPTH, 0), len(frames)):
        frame = frames[index]
        if "greenlet_spawn" in frame.f_globals and frame.f_code.co_name == "greenlet_spawn":
            greenlet = slots.variable(frame, "context")
            if "greenlet.greenlet" in kinds(greenlet):
                inner = interlock_internals.outermost_first(greenlet.gr_frame)  # type: ignore[attr-defined]
                return [*frames[: index + 1], *inner, *frames[index + 1 :]]
    return frames


def _aiosqlite_thread(frames: Iterable[FrameType]) -> int | None:
    for frame in frames:
        if module_of(frame) == "aiosqlite.core" and frame.f_code.co_name == "_execute":
            connection = slots.variable(frame, "self")
            # In older versions the connection is the thread.
            thread = peek(connection, "_thread") or connection
            return thread.ident if isinstance(thread, threading.Thread) else None
    return None

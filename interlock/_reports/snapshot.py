"""Builds a snapshot of who holds and who awaits each interlock and lock."""

from __future__ import annotations

import traceback
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from .. import _graph
from .._graph import Wait
from .._holds import PERMIT, RUNNING, Hold, Holdable, chain, mutex
from .stack_cache import StackCache
from .stacks import Stacks, Strand, key_of, name_of

_LONGEST_WAIT_FOR_MUTEX = 0.1


@dataclass(frozen=True)
class OwnerSnapshot:
    """One owner, at one moment.

    `holds` and `awaits` say "running", "loading", "unloading" or "lock NAME". `since` is the
    `time.monotonic()` at which the wait began, or else the hold. `blocked_by` has the ids of
    other owners. `stack` is outermost first, and goes on into the tasks and worker threads that
    the owner awaits; its last frame is in the thread `thread_id`.
    """

    id: int
    name: str
    label: str | None
    holds: tuple[str, ...]
    awaits: str | None
    permits_loads: bool
    since: float
    blocked_by: tuple[int, ...]
    stack: tuple[traceback.FrameSummary, ...]
    thread_id: int | None
    # See joins_of and strands_of in _internal_api.
    _joins: tuple[int, ...] = field(default=(), repr=False)
    _strands: tuple[int, ...] = field(default=(), repr=False, compare=False)


@dataclass(eq=False)
class _Row:
    """The data that is collected for one OwnerSnapshot. `home` is the owner's thread or task."""

    id: int
    label: str | None
    home: Strand
    # The one thread or task of this owner whose locks and wait the row shows.
    focus: Strand | None = None
    holds: list[Hold] = field(default_factory=list)
    wait: Wait | None = None
    permits_loads: bool = False
    blocked_by: tuple[int, ...] = ()
    joins: tuple[int, ...] = ()
    # Rows for the owner's other threads and tasks that hold or await something by themselves.
    branches: list[_Row] = field(default_factory=list)

    def thread_of(self, task: Strand) -> int:
        """Return the id of the thread that runs a task of this row.

        A task that the owner only awaits is on the same loop, and so in the same thread.
        """
        parties: list[Hold | Wait] = [*self.holds, *([self.wait] if self.wait else [])]
        return next((party for party in parties if party.task is task), parties[0]).thread


def awaited(wait: Wait) -> str:
    return RUNNING if wait.rejoining else wait.hold.kind


def snapshot(states: Sequence[Holdable], cache: StackCache) -> list[OwnerSnapshot]:
    # The mutex makes the picture consistent. But its holder may be stopped in a debugger, or be
    # the code that this signal handler interrupted, so the tables are only read through copies.
    locked = mutex.acquire(timeout=_LONGEST_WAIT_FOR_MUTEX)
    try:
        rows = _Table(states).rows
    finally:
        if locked:
            mutex.release()
    stacks = Stacks({row.home for row in rows}, cache)
    _link_joins(rows, stacks)
    return [_snapshot_row(row, stacks) for row in sorted(rows, key=lambda row: row.id)]


def snapshot_around(wait: Wait) -> list[OwnerSnapshot]:
    """The snapshot of the interlocks that a wait, or any holder of a lock, is inside."""
    holds = [wait.hold, *chain(wait.hold.outer)]
    holds += [outer for hold in list(_graph.lock_holds) for outer in chain(hold)]
    states = {hold.resource: None for hold in holds if hold.resource.is_inherited}
    return snapshot(list(states), StackCache())


def _link_joins(rows: Sequence[_Row], stacks: Stacks) -> None:
    waiting = {row.focus: row.id for row in rows if row.wait is not None}
    # The owners in one queue share one tuple, which may be as long as the queue.
    distinct = {id(row.blocked_by): row.blocked_by for row in rows}
    blockers = {number for numbers in distinct.values() for number in numbers}
    for row in rows:
        if row.wait is None and row.id in blockers:
            joined = stacks.joined_by(row.focus or row.home)
            row.joins = tuple(waiting[strand] for strand in joined if strand in waiting)


def _snapshot_row(row: _Row, stacks: Stacks) -> OwnerSnapshot:
    stack, end = stacks.follow(row.home, row.focus, stop_at_focus=row.wait is not None)
    began: dict[str, float] = {}
    for hold in row.holds:
        began.setdefault(hold.kind, hold.since)
    return OwnerSnapshot(
        id=row.id,
        name=name_of(row.home),
        label=row.label,
        holds=tuple(began),
        awaits=None if row.wait is None else awaited(row.wait),
        permits_loads=row.permits_loads,
        since=row.wait.since if row.wait else max(began.values()),
        blocked_by=row.blocked_by,
        stack=stack,
        thread_id=end if isinstance(end, int) else row.thread_of(end),
        _joins=row.joins,
        _strands=(key_of(row.home), key_of(row.focus or row.home)),
    )


class _Table:
    """Groups the current holds and waits into rows, and works out which rows block which."""

    def __init__(self, states: Sequence[Holdable]) -> None:
        self.rows: list[_Row] = []
        self._states = states
        self._of_owner: dict[object, _Row] = {}
        self._of_strand: dict[tuple[_Row | None, Strand], _Row] = {}
        self._of_party: dict[Hold | Wait, _Row] = {}
        for state in states:
            for hold in state.holds():
                self._add(hold, self._owner_row(hold, hold))
        waits = [wait for wait in list(_graph.waits) if self._is_shown(wait.hold)]
        parties: list[Hold | Wait] = [*waits, *_graph.lock_holds]
        # An execution's own task has the first claim to its row.
        homes = {row.home for row in self.rows}
        for party in sorted(parties, key=lambda party: (party.task or party.thread) not in homes):
            self._add(party, self._strand_row(party))
        self._link(waits)
        # A row is left empty only if the tables changed while they were read without the mutex.
        self.rows = [row for row in self.rows if row.holds or row.wait]

    def _is_shown(self, hold: Hold) -> bool:
        return hold.resource in self._states or not hold.resource.is_inherited

    def _add(self, party: Hold | Wait, row: _Row) -> None:
        self._of_party[party] = row
        if isinstance(party, Wait):
            row.wait = party
        else:
            row.holds.append(party)

    def _new_row(self, number: int, label: str | None, home: Strand) -> _Row:
        self.rows.append(_Row(number, label, home))
        return self.rows[-1]

    def _owner_row(self, hold: Hold, party: Hold | Wait) -> _Row:
        owner = hold.owner or hold
        if owner not in self._of_owner:
            self._of_owner[owner] = self._new_row(
                owner.number, owner.label, party.task or party.thread
            )
        row = self._of_owner[owner]
        row.label = row.label or hold.label
        row.permits_loads = bool(hold.owner and hold.owner.permits and not hold.owner.exposed)
        return row

    def _strand_row(self, party: Hold | Wait) -> _Row:
        """Return the row for a wait or lock: its execution's, unless another task has that."""
        hold = party.hold if isinstance(party, Wait) else party
        strand = party.task or party.thread
        execution = None
        for outer in (hold, *chain(hold.outer)):
            if outer.resource in self._states and (outer is hold or outer.kind != PERMIT):
                execution = self._owner_row(outer, party if outer is hold else outer)
                break
        if (execution, strand) not in self._of_strand:
            if execution is None:
                row = self._new_row(hold.number, None, strand)
            elif execution.focus is None:
                row = execution
            else:
                # The owner's id may be the number of this very hold; then that cannot be reused.
                number = -hold.number if hold.number == execution.id else hold.number
                row = self._new_row(number, execution.label, strand)
                execution.branches.append(row)
            row.focus = strand
            self._of_strand[execution, strand] = row
        return self._of_strand[execution, strand]

    def _link(self, waits: Sequence[Wait]) -> None:
        of_queue: dict[int, dict[int, None]] = {}
        shared: dict[int, tuple[int, ...]] = {}
        for wait in waits:
            key = id(wait.queue)
            if key not in of_queue:
                of_queue[key] = dict.fromkeys(row.id for row in self._blocking_rows(wait))
                shared[key] = tuple(of_queue[key])
            row = self._of_party[wait]
            row.blocked_by = shared[key]
            if row.id in of_queue[key]:
                row.blocked_by = tuple(other for other in shared[key] if other != row.id)

    def _blocking_rows(self, wait: Wait) -> Iterator[_Row]:
        for blocker in wait.resource.blockers(wait):
            row = self._of_party.get(blocker)
            if row is not None:
                yield row
                for branch in row.branches:
                    if branch.wait is not None and blocker in branch.wait.stalls:
                        yield branch

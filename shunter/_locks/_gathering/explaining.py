"""Adds to a report's owners what they wait for outside the interlock, and who holds it."""

from typing import Any

from ..._libraries import interlock_internals
from .._frames.stacks import StackReader, Strand
from .._report import BLOCKED_LOOP, HELD_KINDS, THREAD_POOL, OwnerReport, Stack
from .._waits.calls import MADE_OF_SIGNALS, name_wait
from .._waits.naming import Names
from .._waits.sqlite_files import LockedFile
from .._waits.waits import ResourceWait
from .requests import owes_a_response, scope_in
from .survey import Survey

_OVERDUE_SECONDS = 2.0
# Threads and tasks outside any request get ids from here on, well above the usual numbers of tasks
# and of the interlock's owners.
_FIRST_EXTRA_OWNER_ID = 1_000_001


def explain(
    owners: dict[int, OwnerReport],
    strands: dict[int, tuple[int, ...]],
    survey: Survey,
    reader: StackReader,
) -> tuple[OwnerReport, ...]:
    return _Explanation(owners, strands, survey, reader).owners()


class _Explanation:
    """Works out what each owner waits for, and which owners hold that.

    The survey finds waits and cycles among threads and tasks. One owner may have several of those,
    so this class maps them back to owners.
    """

    def __init__(
        self,
        owners: dict[int, OwnerReport],
        strands: dict[int, tuple[int, ...]],
        survey: Survey,
        reader: StackReader,
    ) -> None:
        self._owners = dict(owners)
        # This list grows during the iteration over it, as holders are found and become owners.
        self._pending = list(owners)
        self._survey = survey
        self._reader = reader
        self._names = Names()
        self._owner_of: dict[Strand, int] = {}
        self._parent: dict[Strand, Strand] = {}
        self._members: dict[int, list[Strand]] = {}
        self._holder_ids: dict[int, tuple[int, ...]] = {}
        self._keeps: dict[int, dict[str, None]] = {}
        self._next_number = _FIRST_EXTRA_OWNER_ID
        self._focus = self._assign(strands)
        self._in_cycle: dict[Strand, list[Strand]] = {}
        self._closes_on_itself: set[int] = set()

    def _assign(self, strands: dict[int, tuple[int, ...]]) -> dict[int, Strand]:
        known = self._survey.strands
        focus = {number: known[keys[-1]] for number, keys in strands.items() if keys[-1] in known}
        self._homes = {n: known[keys[0]] for n, keys in strands.items() if keys[0] in known}
        # Of the owners that share a thread, the one that waits is where the thread is.
        claims = sorted(focus.items(), key=lambda claim: not self._owners[claim[0]].awaits)
        for number, strand in [*claims, *self._homes.items()]:
            self._claim(number, strand)
        for number, members in self._members.items():
            for strand in members:
                for child in self._survey.stacks.awaited_by(strand):
                    if child in self._survey.frames and self._claim(number, child):
                        self._parent[child] = strand
        return focus

    def _claim(self, number: int, strand: Strand) -> bool:
        if is_new := strand not in self._owner_of:
            self._owner_of[strand] = number
            self._members.setdefault(number, []).append(strand)
        return is_new

    def _owner_for(self, strand: Strand) -> int:
        """Return the id of the strand's owner. Add an owner for a strand outside any request."""
        if strand not in self._owner_of:
            while self._next_number in self._owners:
                self._next_number += 1
            number, stack = self._next_number, self._stack(strand)
            name = interlock_internals.name_of(strand)
            scope = self._scope(strand)
            label = f"WebSocket {scope.get('path')}" if scope.get("type") == "websocket" else None
            owner = OwnerReport(number, name, label, waits_in=name_wait(stack), stack=stack)
            self._owners[number], self._homes[number] = owner, strand
            self._claim(number, strand)
            self._pending.append(number)
        return self._owner_of[strand]

    def _scope(self, strand: Strand) -> dict[str, Any]:
        return scope_in(self._survey.frames[strand], self._survey.notable_frames[strand])

    def _stack(self, strand: Strand) -> Stack:
        path = [strand]
        while path[-1] in self._parent:
            path.append(self._parent[path[-1]])
        frames = (frame for each in reversed(path) for frame in self._survey.frames[each])
        return self._reader.read_live(frames)

    def owners(self) -> tuple[OwnerReport, ...]:
        survey = self._survey
        for cycle in survey.deadlocks(self._interlock_queues()):
            self._in_cycle |= cycle
            if len(numbers := {self._owner_for(strand) for strand in cycle}) == 1:
                self._closes_on_itself |= numbers
        for strand, wait in survey.waits.items():
            # A WebSocket is no owner until it is held up.
            is_unlisted = wait.kind in HELD_KINDS and strand not in self._owner_of
            if is_unlisted and self._scope(strand).get("type") == "websocket":
                self._owner_for(strand)
        changes = {number: self._changes(number) for number in self._pending}
        return tuple(
            owner.replace(**changes[number], keeps=tuple(self._keeps.get(number, ())))
            for number, owner in self._owners.items()
        )

    def _interlock_queues(self) -> dict[Strand, tuple[Strand, ...]]:
        """Return the interlock's edges, for cycles through both its locks and ordinary ones."""
        if not any(wait.kind in HELD_KINDS for wait in self._survey.waits.values()):
            return {}
        shared: dict[int, tuple[Strand, ...]] = {}
        queues = {}
        for number, strand in self._focus.items():
            if blockers := self._owners[number].blocked_by:
                if id(blockers) not in shared:
                    shared[id(blockers)] = tuple(
                        self._focus[n] for n in blockers if n in self._focus
                    )
                queues[strand] = shared[id(blockers)]
        return queues

    def _waited(self, strand: Strand) -> float:
        """Return how long the strand has waited, in seconds.

        A pool's thread may be on the same line for one request after another, so its wait counts as
        no older than that of the task that awaits it.
        """
        age = self._survey.age(strand)
        if isinstance(strand, int) and strand in self._parent:
            return min(age, self._survey.age(self._parent[strand]))
        return age

    def _most_relevant_strand(self, members: list[Strand]) -> Strand:
        def interest(strand: Strand) -> tuple[bool, ...]:
            wait = self._survey.waits.get(strand)
            is_held = wait is not None and wait.kind in HELD_KINDS
            is_leaf = not self._survey.stacks.awaited_by(strand)
            in_cycle = strand in self._in_cycle
            return in_cycle and is_held, in_cycle, is_held, is_leaf, isinstance(strand, int)

        return max(reversed(members), key=interest) if len(members) > 1 else members[0]

    def _changes(self, number: int) -> dict[str, Any]:
        owner, members = self._owners[number], self._members.get(number)
        if not members:
            return {}
        strand = self._most_relevant_strand(members)
        waited = self._waited(strand)
        if owner.awaits:
            return {"waited": waited}
        firm = [self._owner_of[other] for it in members for other in self._in_cycle.get(it, ())]
        firm = [other for other in firm if other != number or number in self._closes_on_itself]
        changes: dict[str, Any] = {"waits_in": owner.waits_in}
        holders: tuple[int, ...] = ()
        wait = self._survey.waits.get(strand)
        if wait and wait.kind not in HELD_KINDS and owner.waits_in in MADE_OF_SIGNALS:
            wait = None
        if wait and owner.waits_in != BLOCKED_LOOP:
            changes = self._describe(wait, strand)
            holders = self._holders(wait)
            if wait.kind in HELD_KINDS:
                changes["holder_unknown"] = not self._survey.holders(wait)[1]
            if len(members) > 1 and self._is_elsewhere(owner, strand):
                changes["stack"] = self._stack(strand)
        elif self._survey.waits_for_its_loop(strand) and strand in self._in_cycle:
            changes["waits_in"] = BLOCKED_LOOP
        elif owner.waits_in is None and not isinstance(strand, int) and waited:
            changes["waits_in"] = "an await"
        if firm or owner.waits_for:
            certain = dict.fromkeys((*owner.waits_for, *firm))
            changes["passing"] = tuple(other for other in holders if other not in certain)
            changes["waits_for"] = (*certain, *changes["passing"])
        else:
            changes["waits_for"] = changes["passing"] = holders
        if changes["waits_in"] is not None:
            changes["waited"] = waited
            changes["overdue"] = waited >= _OVERDUE_SECONDS and self._keeps_a_client_waiting(
                number, changes
            )
        return changes

    def _is_elsewhere(self, owner: OwnerReport, strand: Strand) -> bool:
        """Whether the owner's stack ends in another of its tasks."""
        frames = self._survey.frames[strand]
        lines = {(frame.function, frame.line) for frame in owner.stack}
        return any((frame.f_code.co_name, frame.f_lineno) not in lines for frame in frames)

    def _keeps_a_client_waiting(self, number: int, changes: dict[str, Any]) -> bool:
        """Return whether a long wait of this owner is worth reporting.

        Streams and WebSockets idle as a matter of course, so their waits count only if they are for
        a pool or a known holder.
        """
        home = self._homes.get(number)
        if home is None or changes["waits_in"] in (BLOCKED_LOOP, THREAD_POOL):
            return False
        if changes.get("wait_kind") == "pool" or changes.get("passing"):
            return self._scope(home).get("type") in ("http", "websocket")
        return owes_a_response(self._survey.frames[home], self._survey.notable_frames[home])

    def _describe(self, wait: ResourceWait, strand: Strand) -> dict[str, Any]:
        name: str | None = None
        if type(wait.resource) is LockedFile:
            name = wait.resource.name
            where = "" if wait.resource.is_ours else f", locked by process {wait.resource.pid}"
            words = f"{wait.call} ({name}{where})"
        elif wait.kind == "join" or not (name := self._name(wait, strand)):
            words = wait.call
        else:
            words = f"{wait.call} ({name})" if wait.kind == "pool" else f"{wait.call} on {name}"
        return {"wait_kind": wait.kind, "waits_in": words, "waits_on": name}

    def _name(self, wait: ResourceWait, strand: Strand) -> str | None:
        frames = self._survey.app_frames(strand)
        name = self._names.for_wait(wait, frames)
        if name is None and strand in self._parent:
            # `wait_for(lock.acquire(), 5)` may wait in a task that has no line of the app's.
            return self._names.for_wait(
                wait, self._survey.app_frames(self._parent[strand]) + frames
            )
        return name

    def _holders(self, wait: ResourceWait) -> tuple[int, ...]:
        strands, _ = self._survey.holders(wait)
        if not strands:
            return ()
        key = id(wait.resource)
        if key not in self._holder_ids:
            self._holder_ids[key] = tuple(dict.fromkeys(map(self._owner_for, strands)))
            for strand in strands:
                self._keeps.setdefault(self._owner_of[strand], {})[self._kept(wait, strand)] = None
        return self._holder_ids[key]

    def _kept(self, wait: ResourceWait, holder: Strand) -> str:
        if type(wait.resource) is LockedFile:
            return wait.resource.name
        name = self._names.for_hold(wait.resource, self._survey.app_frames(holder))
        if wait.kind == "pool":
            return f"a connection of {name or 'the pool'}"
        return name or f"a {wait.kind}"

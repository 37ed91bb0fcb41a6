"""The wait-for graph of one worker: its cycles, and its owners folded into groups."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from .._components import cycles_in
from .._report import Frame, OwnerReport, Stack, most_relevant_frame
from .._words import count, some

# Two owners that are alike are still easier to follow one by one.
_SMALLEST_GROUP = 3


@dataclass(eq=False)
class Group:
    """Owners that are in the same state on the same line; most often just one."""

    owners: list[OwnerReport]
    # The index of the cycle that they are part of.
    cycle: int | None
    blockers: list["Group"] = field(default_factory=list)
    waiters: list["Group"] = field(default_factory=list)

    @property
    def first(self) -> OwnerReport:
        return self.owners[0]

    @property
    def stack(self) -> Stack:
        return self.first.stack

    @cached_property
    def frame(self) -> Frame | None:
        frame = most_relevant_frame(self.stack)
        # Without a line of the application's, a waiter's last frame is only the interlock's own.
        return None if frame is None or (self.awaits and not frame.is_app) else frame

    @cached_property
    def title(self) -> str:
        if len(self.owners) == 1:
            return self.first.title
        names = {owner.label or owner.name for owner in self.owners}
        if len(names) == 1:
            return f"{len(self.owners):,} \N{MULTIPLICATION SIGN} {names.pop()}"
        noun = "request" if all(owner.label for owner in self.owners) else "owner"
        return f"{count(len(self.owners), noun)} like {self.first.label or self.first.name}"

    @property
    def subject(self) -> str:
        """The title, in a form that can begin a sentence whose verb is singular."""
        return self.title if len(self.owners) == 1 else f"Each of {self.title}"

    @cached_property
    def holds(self) -> list[str]:
        return list(dict.fromkeys(held for owner in self.owners for held in owner.holds))

    @cached_property
    def keeps(self) -> list[str]:
        return list(dict.fromkeys(kept for owner in self.owners for kept in owner.keeps))

    @cached_property
    def waited(self) -> float | None:
        return max((o.waited for o in self.owners if o.waited is not None), default=None)

    @cached_property
    def awaits(self) -> str:
        return some(list(dict.fromkeys(owner.awaits for owner in self.owners if owner.awaits)), 2)

    @cached_property
    def seconds(self) -> float | None:
        times = (o.seconds for o in self.owners if o.seconds is not None)
        return max(times, default=self.waited or None)


def find_cycles(owners: Sequence[OwnerReport]) -> list[list[int]]:
    """Return the ids of each set of owners that wait for one another."""
    edges: dict[Hashable, Iterable[Hashable]] = {}
    for owner in owners:
        # A thousand waiters often have the same thousand blockers. With that set as a node
        # between them, there are two thousand edges and not a million.
        if (owner.blocked_by or owner.waits_for) and (blockers := owner.firm_blockers):
            edges[owner.id] = [blockers]
            edges.setdefault(blockers, blockers)
    return sorted(
        sorted(node for node in nodes if isinstance(node, int)) for nodes in cycles_in(edges)
    )


def fold(owners: Sequence[OwnerReport], cycles: list[list[int]]) -> list[Group]:
    """Group the owners that are alike, and sort the groups: cycles, blockers, then waiters."""
    cycle_of = {member: index for index, cycle in enumerate(cycles) for member in cycle}
    # Stacks are numbered, since hashing one for each of many owners is slow.
    stacks: dict[Stack, int] = {}
    numbers: dict[int, int] = {}
    alike: dict[Hashable, list[OwnerReport]] = {}
    for owner in sorted(owners, key=lambda owner: owner.id):
        # Locks are often named after a record, and their names would set every owner apart.
        kinds = tuple(state.partition(" ")[0] for state in (*owner.holds, owner.awaits or ""))
        if id(owner.stack) not in numbers:
            numbers[id(owner.stack)] = stacks.setdefault(owner.stack, len(stacks))
        key = (
            kinds,
            owner.permits_loads,
            numbers[id(owner.stack)],
            owner.waits_in,
            owner.id in cycle_of,
        )
        alike.setdefault(key, []).append(owner)
    groups = [
        Group(part, cycle_of.get(part[0].id))
        for members in alike.values()
        for part in ([members] if len(members) >= _SMALLEST_GROUP else [[m] for m in members])
    ]
    group_of = {owner.id: group for group in groups for owner in group.owners}
    for group in groups:
        ids = set[int]().union(*{owner.blocked_by + owner.waits_for for owner in group.owners})
        group.blockers = list(dict.fromkeys(group_of[i] for i in sorted(ids) if i in group_of))
        for blocker in group.blockers:
            blocker.waiters.append(group)

    def urgency(group: Group) -> tuple[bool, bool, bool, bool, int]:
        is_awaiting = bool(group.awaits)
        return group.cycle is None, not group.waiters, is_awaiting, not group.holds, group.first.id

    return sorted(groups, key=urgency)

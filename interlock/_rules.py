"""The interlock's rules, as a state machine that never waits. Guarded by the mutex.

An owner that is running keeps loads and unloads out, except that it gives way

- to loads, inside a permit or while it waits to load or to unload;
- to unloads, only while it waits to unload.

It goes on giving way after its own turn, until the queue is empty. So those who queued together
take turns, and then all run again together.
"""

from __future__ import annotations

from collections.abc import Iterator

from ._errors import DeadlockError
from ._graph import Queue, Resource, Wait
from ._holds import LOADING, PERMIT, RUNNING, UNLOADING, Hold, Owner, chain
from ._reports.messages import describe_refused_unload


class State(Resource):
    """The holds and queues of one interlock."""

    is_inherited = True

    def __init__(self) -> None:
        super().__init__()
        # Nearly every execution only ever runs, and needs no Owner. While the interlock is
        # uncontended (nobody waits, loads or unloads), those holds are added and removed without
        # the mutex.
        self.lone_runners: dict[Hold, bool] = {}
        self.is_uncontended = True
        # The owners that are running; those of them that keep loads out, or unloads; and those
        # that are inside a permit.
        self.owners: dict[Owner, None] = {}
        self.against_loads: dict[Owner, None] = {}
        self.against_unloads: dict[Owner, None] = {}
        self.permitting: dict[Owner, None] = {}
        # The load or unload in progress, and those nested in it. All have one owner.
        self.exclusive: dict[Hold, None] = {}
        self.loaders = Queue()
        self.unloaders = Queue()
        # Those who wait only for the load or unload in progress: owners that gave way, and
        # children of running executions. Newcomers also wait for those that are queued.
        self.insiders = Queue()
        self.newcomers = Queue()

    def assign_owner(self, hold: Hold, fresh: bool) -> None:
        enclosing = self._enclosing_hold(hold)
        # A fresh hold in the same thread or task as its parent's shares the parent's owner. As a
        # separate owner it could wait for the parent, which cannot go on until it ends.
        if enclosing is not None and (not fresh or enclosing.has_same_caller(hold)):
            if self.lone_runners.pop(enclosing, False):
                enclosing.owner = Owner(enclosing)
                self.take(enclosing)
            hold.owner = enclosing.owner  # None if it is ending at this moment
        if hold.owner is None and hold.kind in (LOADING, UNLOADING):
            hold.owner = Owner(hold)

    def try_take(self, hold: Hold) -> bool:
        if hold.kind == PERMIT:
            possible = True
        elif hold.kind == RUNNING:
            possible = self._may_run(hold)
        else:
            self.is_uncontended = False
            possible = self._may_exclude(hold)
        if possible:
            self.take(hold)
        return possible

    def _may_run(self, hold: Hold) -> bool:
        if self.exclusive:
            return next(iter(self.exclusive)).owner is hold.owner
        return self._enclosing_hold(hold) is not None or self._is_open_to_newcomers()

    def _may_exclude(self, hold: Hold) -> bool:
        # Tasks of one execution take turns too, unless one was started inside the other's turn.
        if self.exclusive and not self._is_inside_exclusive(hold):
            return False
        if self.exclusive and (hold.kind == LOADING or self._is_unloading()):
            return True
        against = self.against_loads if hold.kind == LOADING else self.against_unloads
        # During a load, a lone runner is only one that is about to see the load and back out.
        is_alone = bool(self.exclusive) or not self.lone_runners
        return is_alone and len(against) == (hold.owner in against)

    def _is_open_to_newcomers(self) -> bool:
        # An owner inside a permit may be waiting for a plain thread, which looks like any other.
        return not self.loaders and (not self.unloaders or bool(self.permitting))

    def take(self, hold: Hold) -> None:
        hold.live = True
        owner = hold.owner
        if owner is None:
            if hold.kind == RUNNING:
                self.lone_runners[hold] = True
            return
        if hold.kind == RUNNING:
            owner.running[hold] = owner.exposed[hold] = None
        elif hold.kind == PERMIT:
            owner.permits[hold] = [outer for outer in chain(hold) if outer in owner.running]
            for covered in owner.permits[hold]:
                owner.covers[covered] = owner.covers.get(covered, 0) + 1
                owner.exposed.pop(covered, None)
        else:
            self.exclusive[hold] = None
        self._classify(owner)

    def give_up(self, hold: Hold) -> None:
        hold.end()
        owner = hold.owner
        if owner is None:
            self.lone_runners.pop(hold, None)
            return
        if hold.kind == RUNNING:
            del owner.running[hold]
            owner.exposed.pop(hold, None)
        elif hold.kind == PERMIT:
            for covered in owner.permits.pop(hold):
                owner.covers[covered] -= 1
                if not owner.covers[covered]:
                    del owner.covers[covered]
                    if covered.live:
                        owner.exposed[covered] = None
        else:
            del self.exclusive[hold]
        self._classify(owner)

    def rejoin(self, hold: Hold, blocking: bool) -> Wait | None:
        if hold.kind == RUNNING or self._is_inside_exclusive(hold):
            return None
        around = [outer.kind for outer in chain(hold.outer) if outer.owner is hold.owner]
        if hold.owner is None or RUNNING not in around:
            return None
        turns_remain = self.loaders or (hold.kind == UNLOADING and self.unloaders)
        if not (self.exclusive or turns_remain):
            return None
        if around[0] == PERMIT and not self._is_unloading():
            return None  # it has promised to run nothing that a load could disturb
        wait = Wait(self, hold, blocking, rejoining=True)
        self.enqueue(wait)
        return wait

    def queue_for(self, wait: Wait) -> Queue:
        hold = wait.hold
        if wait.rejoining:
            return self.insiders
        if hold.kind == RUNNING:
            return self.newcomers if self._enclosing_hold(hold) is None else self.insiders
        if self._is_inside_exclusive(hold):
            # Those who let this load in cannot leave until it ends, and will not let an unload in.
            others = [owner for owner in self.against_unloads if owner is not hold.owner]
            holds = [next(iter(owner.running)) for owner in others]
            raise DeadlockError(describe_refused_unload(wait, holds))
        return self.loaders if hold.kind == LOADING else self.unloaders

    def enqueue(self, wait: Wait) -> None:
        super().enqueue(wait)
        self._count_wait(wait.hold, +1)

    def dequeue(self, wait: Wait) -> None:
        super().dequeue(wait)
        self._count_wait(wait.hold, -1)

    def _count_wait(self, hold: Hold, change: int) -> None:
        if hold.owner is not None and hold.kind != RUNNING:
            hold.owner.waits_giving_way += change
            if hold.kind == UNLOADING:
                hold.owner.waits_to_unload += change
            self._classify(hold.owner)

    def _classify(self, owner: Owner) -> None:
        for group, belongs in (
            (self.owners, owner.running),
            (self.against_loads, owner.exposed and not owner.waits_giving_way),
            (self.against_unloads, owner.running and not owner.waits_to_unload),
            (self.permitting, owner.running and owner.permits),
        ):
            if belongs:
                group[owner] = None
            else:
                group.pop(owner, None)

    def admit_waiters(self) -> None:
        while not self.exclusive and (wait := self._next_in_line()) is not None:
            self.grant(wait)
        self.is_uncontended = not (self.exclusive or self.waiting)

    def _next_in_line(self) -> Wait | None:
        insider = next(iter(self.insiders), None)
        if insider is not None and insider.freezes_loop:
            return insider  # the next turn could be that of a task on its loop
        if not self.lone_runners:
            if self.loaders and not self.against_loads:
                return next(iter(self.loaders))
            if self.unloaders and not self.against_unloads:
                return next(iter(self.unloaders))
        if insider is None and self._is_open_to_newcomers():
            return next(iter(self.newcomers), None)
        return insider

    def blockers(self, wait: Wait) -> Iterator[Hold | Wait]:
        yield from list(self.exclusive)
        if wait.queue is self.newcomers:
            yield from list(self.loaders)
            if not self.permitting:
                yield from list(self.unloaders)
        elif wait.queue is self.loaders:
            yield from list(self.lone_runners)
            for owner in list(self.against_loads):
                yield from list(owner.exposed)
        elif wait.queue is self.unloaders:
            yield from list(self.lone_runners)
            for owner in list(self.against_unloads):
                yield from list(owner.running)

    def holds(self) -> list[Hold]:
        shared = [hold for owner in list(self.owners) for hold in list(owner.running)]
        return [*self.lone_runners, *shared, *self.exclusive]

    def _enclosing_hold(self, hold: Hold) -> Hold | None:
        """Return the nearest hold on this interlock, other than a permit, around this one."""
        for outer in chain(hold.outer):
            if outer.resource is self and outer.kind != PERMIT:
                return outer
        return None

    def _is_inside_exclusive(self, hold: Hold) -> bool:
        return any(
            outer in self.exclusive and outer.owner is hold.owner for outer in chain(hold.outer)
        )

    def _is_unloading(self) -> bool:
        return any(hold.kind == UNLOADING for hold in self.exclusive)

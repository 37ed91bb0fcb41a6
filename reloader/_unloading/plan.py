"""Deciding what to unload. Everything goes, unless there is a reason for it to stay.

A module stays only if it does not depend on the change, and either plainly holds no state or cannot
be imported twice. What a staying module needs or holds has to stay with it.
"""

import asyncio
import contextvars
import gc
import logging
import sys
import threading
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from types import FrameType, ModuleType

from .._cpython import LruCache
from .._files.roots import OUR_PACKAGES
from .._hooks import identity
from .record import ModuleRecord

# The search stops at these types, because everything in the process can be reached from them.
_DEAD_ENDS = (
    logging.Logger, asyncio.AbstractEventLoop, asyncio.Future, contextvars.Context,
    threading.Thread, FrameType,
)  # fmt: skip
_DEFINITIONS = (type, LruCache)
# Never ask the collector what a module holds: in early releases of Python 3.12 it lists the freed
# objects that _asyncio keeps for reuse, which corrupts them.
_namespace = vars(ModuleType)["__dict__"].__get__


@dataclass(frozen=True)
class UnloadPlan:
    """The modules to unload."""

    drop: list[str]
    # Why unloading these may differ from a cold start, or None if it does not.
    doubt: str | None
    # Those among them whose own files have changed.
    edited: frozenset[str] = frozenset()


def plan_unload(
    records: Mapping[str, ModuleRecord], changed: set[str], always: Iterable[str] = ()
) -> UnloadPlan:
    """Decide which modules to unload for these changed paths. Those in `always` are included."""
    edited = frozenset(
        name
        for name, record in records.items()
        if record.path in changed or not changed.isdisjoint(record.inputs)
    )
    dependents = defaultdict(list)
    for record in records.values():
        for name in record.needs:
            dependents[name].append(record.name)
    needs = {name: record.needs for name, record in records.items()}

    seeds = {*edited, *always, *(name for name, record in records.items() if record.has_failed)}
    while True:
        outdated = _closure(records, seeds, dependents)
        anchored, holders_of_outdated = _anchor(records, outdated, needs)
        if not holders_of_outdated:
            break
        seeds |= holders_of_outdated
    stateful = [
        name
        for name, record in records.items()
        if name not in anchored and not record.plainly_holds_no_state()
    ]
    going = _closure(records, [*outdated, *stateful], dependents)
    drop = [name for name in records if name in going]
    doubts = [f"{name} {records[name].mark}" for name in drop if records[name].mark]
    doubts += [f"{it} stored into os.environ" for it in edited if records[it].changed_environment]
    return UnloadPlan(drop, next(iter(doubts), None), edited)


def _closure(
    records: Mapping[str, ModuleRecord], seeds: Iterable[str], edges: Mapping[str, Iterable[str]]
) -> set[str]:
    """Return the modules that can be reached from `seeds` along `edges`."""
    pending = [name for name in seeds if name in records]
    found = set(pending)
    for name in pending:
        for other in edges.get(name, ()):
            if other not in found and other in records:
                found.add(other)
                pending.append(other)
    return found


def _anchor(
    records: Mapping[str, ModuleRecord], outdated: set[str], needs: Mapping[str, Iterable[str]]
) -> tuple[set[str], set[str]]:
    """The modules that have to stay, and those among them that hold outdated code."""
    pending = [name for name, record in records.items() if record.mark and name not in outdated]
    anchored, holders_of_outdated = set(pending), set()
    search = _Search(records) if pending else None
    for name in pending:
        assert search is not None
        for other in {*needs[name], *search.modules_held_by(records[name])}:
            if other in outdated:
                holders_of_outdated.add(name)
            elif other not in anchored and other in records:
                anchored.add(other)
                pending.append(other)
    return anchored, holders_of_outdated


class _Search:
    """Follows references from a module's globals, visiting no object twice."""

    def __init__(self, records: Mapping[str, ModuleRecord]) -> None:
        self._records = records
        self._homes = {identity(vars(it.module)): name for name, it in records.items()}
        modules = [it for it in list(sys.modules.values()) if issubclass(type(it), ModuleType)]
        self._seen = set(map(identity, map(_namespace, modules))) - self._homes.keys()
        self._is_dead_end: dict[int, bool] = {}

    def modules_held_by(self, record: ModuleRecord) -> set[str]:
        held = set()
        frontier = [
            value
            for name, value in vars(record.module).items()
            # A package has its submodules as attributes, but loses them when they go.
            if not name.startswith("__") and sys.modules.get(f"{record.name}.{name}") is not value
        ]
        while frontier:
            fresh = []
            for thing in filter(gc.is_tracked, frontier):
                if issubclass(type(thing), ModuleType):
                    thing = _namespace(thing)
                key, kind = identity(thing), type(thing)
                if key in self._homes:
                    held.add(self._homes[key])
                elif key not in self._seen and not self._ends_at(kind):
                    self._seen.add(key)
                    if issubclass(kind, _DEFINITIONS):
                        if (home := vars(thing).get("__module__")) not in self._records:
                            continue
                        held.add(home)
                    fresh.append(thing)
            frontier = gc.get_referents(*fresh)
        return held

    def _ends_at(self, kind: type) -> bool:
        if (verdict := self._is_dead_end.get(identity(kind))) is None:
            is_ours = str(kind.__module__).partition(".")[0] in OUR_PACKAGES
            verdict = is_ours or any(it in kind.__mro__ for it in _DEAD_ENDS)
            self._is_dead_end[identity(kind)] = verdict
        return verdict

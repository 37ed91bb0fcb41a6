"""Deciding what to unload, and whether unloading it will equal a cold start."""

import importlib.machinery
import sys
import threading
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from types import FrameType

from ._library_log import is_standard
from ._record import Imported, Record
from ._tracker import Tracker

# Their threads wait for work, and keep none of the application's.
_POOLS = ("concurrent.futures", "anyio", "aiosqlite", "pydevd", "debugpy")


@dataclass(frozen=True)
class Plan:
    drop: list[str]
    # Why unloading these cannot be trusted, if it cannot.
    doubt: str | None


def plan_unload(tracker: Tracker, changed: set[str], always: Iterable[str] = ()) -> Plan:
    """A module stays only if its files, the modules it needs and its own state are all as they
    were when it was imported."""
    tracker.note_use()
    records = tracker.records
    edited = [name for name, record in records.items() if not changed.isdisjoint(record.inputs)]
    worn = [name for name, record in records.items() if _is_worn(record)]
    drop = _with_dependents(records, [*edited, *always, *worn])
    return Plan(drop, _doubt(tracker, drop, changed))


def _is_worn(record: Record) -> bool:
    return record.is_used or bool(record.footprint and record.footprint.unseen)


def _with_dependents(records: dict[str, Record], seeds: list[str]) -> list[str]:
    dependents = defaultdict(list)
    for record in records.values():
        for name in record.needs:
            if name in records:
                dependents[name].append(record.name)
    found = dict.fromkeys(name for name in seeds if name in records)
    pending = list(found)
    for name in pending:
        for other in (*dependents[name], *records[name].extends):
            if other not in found and other in records:
                found[other] = None
                pending.append(other)
    return pending


def _doubt(tracker: Tracker, drop: list[str], changed: set[str]) -> str | None:
    records = tracker.records
    if tracker.is_serving and (paths := changed & tracker.files.process_inputs):
        return f"{tracker.roots.shorten(min(paths))} was used by a library, a request or startup"
    # A cold start would not have imported a late module yet, so its marks have to go as well.
    for name in (*drop, *(name for name, record in records.items() if record.is_late)):
        if marks := records[name].marks:
            return f"{name} {marks[0].text}"
    if not tracker.is_serving:
        return None
    if tracker.has_memory_database:
        return "the application has opened an in-memory SQLite database"
    tracker.note_process_changes()
    if tracker.process_changes:
        return f"the running application changed {tracker.process_changes[0]}"
    return None


def lingering_thread(tracker: Tracker, older: set[threading.Thread]) -> str | None:
    """A thread that is inside the project's code would go on running the old version, and a
    library's that began with the application, such as a scheduler's, may come to."""
    frames = sys._current_frames()
    for thread in threading.enumerate():
        if thread is threading.current_thread():
            continue
        frame: FrameType | None = frames.get(thread.ident or 0)
        names = [getattr(getattr(thread, "function", None), "__module__", None)]  # a Timer's
        while frame is not None:
            names.append(frame.f_globals.get("__name__"))
            frame = frame.f_back
        if name := next(filter(tracker.is_project, names), None):
            return f"{name} left the thread {thread.name!r} running"
        is_idle = len(names) == 1 or any(str(name).startswith(_POOLS) for name in names)
        if thread not in older and not is_idle:
            return f"the application left the thread {thread.name!r} running"
    return None


class Replay:
    """The order in which a cold start would run the modules, worked out from their records."""

    def __init__(self, tracker: Tracker, root: str, stayed: set[str]) -> None:
        self._records = tracker.records
        self._stayed = stayed
        self._to_come = {name for name in stayed if self._records[name].writes}
        self.order: dict[str, None] = {}
        # A module that was imported again, and saw what a cold start would only do after it.
        self.conflict: str | None = None
        self._run(root)

    def _run(self, name: str) -> None:
        if (parent := name.rpartition(".")[0]) and parent not in self.order:
            self._run(parent)
        record = self._records.get(name)
        if record is None or name in self.order:
            return
        self.order[name] = None
        reads = () if name in self._stayed else record.reads
        for event in sorted([*record.imports, *reads], key=lambda it: it.line):
            if isinstance(event, Imported):
                self._run(event.name)
            elif event.objects and self.conflict is None:
                self._check(name, event.objects)
        self._to_come.discard(name)

    def _check(self, name: str, objects: set[int]) -> None:
        for other in self._to_come:
            record = self._records[other]
            if record.module and (None in record.writes or not objects.isdisjoint(record.writes)):
                did = record.marks[0].text if record.marks else "added a callback or a subclass"
                self.conflict = f"{name} runs before {other}, which {did}"
                return


def doubt_after_loading(
    tracker: Tracker, replay: Replay, stayed: set[str], order: Iterable[str], libraries: set[str]
) -> str | None:
    """What the new code turned out to do. `order` and `libraries` are those of the old code."""
    records = tracker.records
    for name, record in records.items():
        if name not in stayed and record.marks:
            return f"{name} {record.marks[0].text}"
        if name not in stayed and (bases := record.extends & stayed):
            return f"{name} added a subclass to a class of {min(bases)}"
    before = [name for name in order if name in stayed]
    if missing := [name for name in before if name not in replay.order]:
        return f"{missing[0]} is no longer imported"
    known = set(before)
    after = [name for name in replay.order if name in known]
    if moved := [old for old, new in zip(before, after, strict=True) if old != new]:
        return f"{moved[0]} is now imported in another order"
    now = libraries_of(tracker)
    if unused := {name for name in libraries - now if not is_standard(name)}:
        return f"{min(unused)} is no longer imported"
    for name in now - libraries:
        spec = importlib.machinery.PathFinder.find_spec(name)
        if spec and spec.origin and spec.origin.endswith(".py") and spec.origin in tracker.roots:
            return f"the project's {name} has the name of a library that is already imported"
    return replay.conflict


def libraries_of(tracker: Tracker) -> set[str]:
    """The top-level libraries that the application imports as it starts."""
    named = set().union(*(it.libraries for it in tracker.records.values() if not it.is_late))
    return {name.partition(".")[0] for name in named}

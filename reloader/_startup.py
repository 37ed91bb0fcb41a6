"""What an application's startup leaves behind. It runs again after each reload, as imports do."""

import contextlib
import sys
from collections.abc import Iterator
from types import CodeType, FrameType
from typing import Any

from ._escapes import identity
from ._file_hooks import watch_stat
from ._importing import here
from ._reach import Follower
from ._record import Record, Scope
from ._tracker import Tracker


@contextlib.contextmanager
def watching_startup(tracker: Tracker, root: Record) -> Iterator[None]:
    """`root` is the record that is dropped at every reload."""
    earlier = set(map(identity, tracker.callbacks()))
    ran: dict[CodeType, dict[str, Any]] = {}

    def note_call(frame: FrameType, event: str, argument: object) -> None:
        if frame.f_globals.get("__name__") in tracker.records and not here.stack:
            ran[frame.f_code] = frame.f_globals

    may_touch = any(it.outline.has_touching_function for it in tracker.records.values())
    if may_touch and sys.gettrace() is None:  # a debugger, or coverage, comes first
        sys.settrace(note_call)
    tracker.is_starting = True
    watch_stat()
    try:
        yield
    finally:
        tracker.is_starting = False
        watch_stat()
        if sys.gettrace() is note_call:
            sys.settrace(None)
        tracker.files.accept_own_creations()
        root.callbacks += [it for it in tracker.callbacks() if identity(it) not in earlier]
        for code, namespace in ran.items():
            _judge(tracker, code.co_name, namespace)
        for library, name in tracker.library_state.changes(tracker.library_state.homes()):
            tracker.process_changes.append(f"{library.__name__}.{name} at startup")


def _judge(tracker: Tracker, function: str, namespace: dict[str, Any]) -> None:
    record = tracker.records.get(namespace["__name__"])
    if record is None:
        return
    follower = Follower(tracker.outline_of, follows_calls=False)
    follower.follow_function(function, namespace)
    deeds = [f"handed {name} to someone" for name in follower.reach.handed_out]
    for alteration in follower.reach.alterations:
        owners = [tracker.owners.get(identity(thing)) for thing in alteration.path]
        if owner := next(filter(None, owners), None):
            tracker.records[owner].is_used = True
        elif not (tracker.owns(alteration.path[0]) or tracker.is_registry(alteration.path[-1])):
            deeds.append(alteration.deed)
    for deed in deeds:
        record.mark(Scope.PROCESS, f"{deed} at startup")
        record.is_used = True

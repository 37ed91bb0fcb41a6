"""The hooks that see which files the project's code uses."""

import contextlib
import importlib.util
import os
import sys
from types import FrameType
from typing import Any

from ._file_use import Use
from ._importing import (
    Noting,
    here,
    is_inside_library,
    listeners,
    live_trackers,
    nearest_recording,
    running_recording,
    trackers,
)
from ._source import discard_stale_bytecode

_WRITE_FLAGS = os.O_WRONLY | os.O_RDWR
# Each with the number of its first arguments that are paths.
_WRITE_EVENTS = {
    "os.rename": 2, "os.link": 2, "os.symlink": 2, "os.remove": 1, "os.mkdir": 1, "os.rmdir": 1,
    "os.truncate": 1, "sqlite3.connect": 1,
}  # fmt: skip
_EVENTS = frozenset({"open", "os.listdir", "os.scandir", *_WRITE_EVENTS})
# What these look at is for an import, a search for plugins' metadata, or a traceback.
_NOT_THE_PROJECT = ("importlib", "_frozen_importlib", "linecache", "tokenize", "inspect")
_plain_stat = os.stat


def install() -> None:
    sys.addaudithook(_audit)
    listeners.append(watch_stat)


def _audit(event: str, arguments: tuple[Any, ...], wanted: frozenset[str] = _EVENTS) -> None:
    # The hook outlives this module's globals, which become None as the interpreter ends.
    if event not in wanted or not trackers or here.is_noting:
        return
    if event == "sqlite3.connect" and _is_in_memory(str(arguments[0])):
        for tracker in live_trackers():
            tracker.has_memory_database = True
    elif event in _WRITE_EVENTS:
        for path in arguments[: _WRITE_EVENTS[event]]:
            _note(path, Use.WRITTEN, None)
    elif event != "open":
        _note(arguments[0] or ".", Use.LISTED, sys._getframe().f_back)
    else:
        use = Use.WRITTEN if arguments[2] & _WRITE_FLAGS else Use.READ
        _note(arguments[0], use, sys._getframe().f_back)


def _is_in_memory(database: str) -> bool:
    return not database or ":memory:" in database or "mode=memory" in database


def _stat(path: Any, *arguments: Any, **options: Any) -> os.stat_result:
    if _is_stat_watched() and not here.is_noting and options.get("dir_fd") is None:
        caller = sys._getframe(1)
        is_measured = caller.f_code.co_name in ("getmtime", "getsize")
        _note(path, Use.READ if is_measured else Use.SOUGHT, caller)
    return _plain_stat(path, *arguments, **options)


def _is_stat_watched() -> bool:
    if here.stack:
        return running_recording() is not None
    return any(tracker.is_starting for tracker in live_trackers())


def watch_stat() -> None:
    """A search for a file that is not there raises no audit event, so os.stat is wrapped. Only
    while project code runs: libraries test the real function's identity as they are imported."""
    if os.stat is _stat or os.stat is _plain_stat:
        os.stat = _stat if _is_stat_watched() else _plain_stat


def _note(path: object, use: Use, caller: FrameType | None) -> None:
    if not isinstance(path, str | bytes | os.PathLike):
        return
    module = str(caller.f_globals.get("__name__")) if caller else ""
    with Noting(), contextlib.suppress(OSError, ValueError):
        full_path = os.path.abspath(os.fsdecode(path))
        if use is Use.READ and full_path.endswith(".pyc"):
            # Only a module that is loaded by its path, past our finder, looks for bytecode.
            full_path, use = importlib.util.source_from_cache(full_path), Use.LOADED
        elif use is Use.LISTED and module == "pkgutil":
            use = Use.SEARCHED
        # A package's data is read through importlib too, and does count.
        elif module.startswith(_NOT_THE_PROJECT) and (
            use is not Use.READ or full_path.endswith(".py")
        ):
            return
        _tell_trackers(full_path, use)


def _tell_trackers(path: str, use: Use) -> None:
    importer = nearest_recording()
    for tracker in live_trackers():
        if tracker.roots.has_folder(path) if use.is_listing else path in tracker.roots:
            if use is Use.LOADED:
                discard_stale_bytecode(path)
            record = importer.record if importer and importer.tracker is tracker else None
            is_for_good = tracker.is_serving and (tracker.is_starting or use.may_be_cached(path))
            if tracker.files.note(record, path, use, is_for_good) and importer:
                importer.has_sought_data = True
                if is_inside_library():
                    tracker.libraries.disturb()
                    tracker.files.process_inputs.add(path)

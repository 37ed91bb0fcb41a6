"""Watching the files that the application has named, and offering it each change before a reload.

Django's `autoreload_started` and `file_changed` signals are built on this.
"""

import asyncio
import contextlib
import functools
import logging
import os
import time
from collections.abc import Callable
from pathlib import Path

from .._app.file_watch import Watched
from .._libraries import reloader_internals
from .._reloading.admission import Admission
from .worker_handle import WorkerHandle

logger = logging.getLogger("uvicorn.error")

# A worker that has not acknowledged an offer in this time has a blocked event loop.
_ACKNOWLEDGE_SECONDS = 0.5
_SHORTEST_PAUSE_SECONDS = 0.25
_LONGEST_PAUSE_SECONDS = 3.0
# Between those bounds, scanning takes this share of a core.
_SCANNING_SHARE = 1 / 50

_Signature = tuple[int, int, int, int]
_CHANGE_TIME = 1


class AppWatcher:
    """Polls the files that the application watches, and offers it their changes."""

    def __init__(self, admission: Admission, on_unhandled: Callable[[str], None]) -> None:
        """`on_unhandled` is given a changed file of which only the application knows."""
        self._admission, self._on_unhandled = admission, on_unhandled
        self._worker: WorkerHandle | None = None
        self._watched = Watched(frozenset(), frozenset(), includes_modules=False)
        self._loaded_at = 0
        # The application's spelling of each watched file, by its normalized path.
        self._names: dict[str, str] | None = None
        # The latest version of each file that has been dealt with.
        self._versions: dict[str, _Signature | None] = {}
        self._polling: asyncio.Task[None] | None = None

    def follow(self, worker: WorkerHandle, watched: Watched) -> None:
        """Watch for a worker that has just loaded the application."""
        if watched != self._watched:
            self._names, self._versions = None, {}
        self._worker, self._watched, self._loaded_at = worker, watched, time.time_ns()
        self._polling = self._polling or asyncio.create_task(self._poll())

    def close(self) -> None:
        if self._polling is not None:
            self._polling.cancel()

    async def offer(self, changed: set[str]) -> bool:
        """Tell the application of these changes, and return whether it has handled them all."""
        versions = {it: reloader_internals.signature(it) for it in changed}
        # Whatever the answer is, the caller deals with these versions.
        self._versions |= versions
        worker, modules = self._worker, {it for it in changed if it.endswith(".py")}
        if not (worker and worker.is_ready) or (modules and not self._watched.includes_modules):
            return False
        if self._names is None and changed - modules:
            await self._scan()
        names = (self._names or {}) | {it: it for it in modules}
        if not changed <= names.keys() or None in versions.values():
            return False
        return await worker.offer_changes(
            [names[it] for it in sorted(changed)], _ACKNOWLEDGE_SECONDS
        )

    async def _poll(self) -> None:
        pause = _SHORTEST_PAUSE_SECONDS
        while True:
            await asyncio.sleep(pause)
            if self._is_serving:
                began = time.process_time()
                found = await self._scan()
                pause = (time.process_time() - began) / _SCANNING_SHARE
                pause = min(max(pause, _SHORTEST_PAUSE_SECONDS), _LONGEST_PAUSE_SECONDS)
                await self._offer_those_changed(found)

    @property
    def _is_serving(self) -> bool:
        return bool(self._worker and self._worker.is_ready) and not self._admission.is_loading

    async def _offer_those_changed(self, found: dict[str, _Signature]) -> None:
        for path in [it for it in found if found[it] != self._versions.get(it)]:
            # A file that the code was loaded from is offered by admission, which holds requests.
            with contextlib.suppress(OSError):
                self._admission.check()
            if not self._is_serving:
                return
            version = reloader_internals.signature(path)
            if version is None or version == self._versions.get(path):
                continue
            # What changed before the load had ended may be the output of the load itself.
            if version[_CHANGE_TIME] <= self._loaded_at:
                self._versions[path] = version
            elif not await self.offer({path}) and self._is_serving:
                self._on_unhandled(path)

    async def _scan(self) -> dict[str, _Signature]:
        watched = self._watched
        names, found = await asyncio.to_thread(_find_files, watched)
        if watched != self._watched:
            return {}
        is_first, self._names = self._names is None, names
        # As under Django, a file that appears is no change: it may be an editor's swap file.
        for path in found.keys() - self._versions.keys():
            is_edited = is_first and found[path][_CHANGE_TIME] > self._loaded_at
            self._versions[path] = None if is_edited else found[path]
        return found


def _find_files(watched: Watched) -> tuple[dict[str, str], dict[str, _Signature]]:
    """Return the application's spelling and the signature of each file, by normalized path."""
    spellings = list(watched.files)
    for folder, pattern in watched.globs:
        try:
            spellings += map(str, Path(folder).glob(pattern))
        except OSError:  # a folder has just gone
            continue
        except (ValueError, NotImplementedError) as error:
            _warn_once(f"Cannot watch {pattern!r} in {folder} for the application: {error}")
    names = {os.path.normpath(it): it for it in spellings if os.path.isfile(it)}
    return names, {path: seen for path in names if (seen := reloader_internals.signature(path))}


_warn_once = functools.cache(logger.warning)

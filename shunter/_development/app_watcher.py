"""Watching the files that the application has named, and offering it each change before a reload.

Django's `autoreload_started` and `file_changed` signals are built on this.
"""

import asyncio
import contextlib
import functools
import logging
import os
import time
from pathlib import Path

from .._app.file_watch import Watched
from .._libraries import reloader_internals
from .._reloading.gate import Gate
from .._system.tasks import start_task
from .worker_handle import Stage, WorkerHandle

logger = logging.getLogger("uvicorn.error")

# A worker that has not acknowledged an offer in this time has a blocked event loop.
_ACKNOWLEDGE_SECONDS = 0.5
_SHORTEST_PAUSE_SECONDS = 0.25
_LONGEST_PAUSE_SECONDS = 3.0
# Between those bounds, scanning takes this share of a core.
_SCANNING_SHARE = 1 / 50


class AppWatcher:
    """Polls the files that the application watches, and offers it their changes."""

    def __init__(self, gate: Gate, roots: reloader_internals.Roots) -> None:
        self._gate, self._roots = gate, roots
        self._worker: WorkerHandle | None = None
        self._watched = Watched(frozenset(), frozenset(), includes_modules=False)
        # The application's spelling of each watched file, by its normalized path.
        self._names: dict[str, str] = {}
        # The latest version of each file that has been dealt with.
        self._states = reloader_internals.FileStates()
        self._polling: asyncio.Task[None] | None = None

    def follow(self, worker: WorkerHandle, watched: Watched) -> None:
        """Watch for a worker that has just loaded the application."""
        if watched != self._watched:
            self._note_files(_find_files(watched))
        self._see_again(self._states.changed())  # The load has read these, or has written them.
        self._worker, self._watched = worker, watched
        self._polling = self._polling or start_task(self._poll())

    def close(self) -> None:
        if self._polling is not None:
            self._polling.cancel()

    async def offer(self, changed: set[str]) -> bool:
        """Tell the application of these changes, and return whether it has handled them all."""
        worker, modules = self._worker, {it for it in changed if it.endswith(".py")}
        if worker is None:
            return False
        self._see_again(changed)  # Whatever the answer is, the caller deals with these versions.
        if worker.stage is not Stage.SERVING or (modules and not self._watched.includes_modules):
            return False
        names = self._names | {it: it for it in modules}
        if not changed <= names.keys() or not all(map(os.path.exists, changed)):
            return False
        paths = [names[it] for it in sorted(changed)]
        return await worker.offer_changes(paths, _ACKNOWLEDGE_SECONDS)

    async def _poll(self) -> None:
        pause = _SHORTEST_PAUSE_SECONDS
        while True:
            await asyncio.sleep(pause)
            if self._is_serving:
                began, watched = time.process_time(), self._watched
                names = await asyncio.to_thread(_find_files, watched)
                if watched == self._watched:
                    self._note_files(names)
                changed = await asyncio.to_thread(self._states.changed)
                pause = (time.process_time() - began) / _SCANNING_SHARE
                pause = min(max(pause, _SHORTEST_PAUSE_SECONDS), _LONGEST_PAUSE_SECONDS)
                for path in changed.intersection(self._names):
                    await self._offer_or_reload(path)

    @property
    def _is_serving(self) -> bool:
        is_up = self._worker is not None and self._worker.stage is Stage.SERVING
        return is_up and not self._gate.is_holding

    async def _offer_or_reload(self, path: str) -> None:
        # A file that the code was loaded from is offered by the gate, which holds requests.
        with contextlib.suppress(OSError):
            self._gate.check()
        is_new = self._is_serving and self._states.changed(path.__eq__)
        if is_new and not await self.offer({path}) and self._is_serving:
            # This starts cold, because any part of the import may depend on the file.
            name = self._roots.shorten(path)
            self._gate.demand_reload(f"{name} has changed, and the application watches it")

    def _see_again(self, paths: set[str]) -> None:
        self._states.forget(paths)
        self._states.add(map(reloader_internals.see_file, paths))

    def _note_files(self, names: dict[str, str]) -> None:
        self._names = names
        # As under Django, a file that appears is no change: it may be an editor's swap file.
        self._see_again({it for it in names if not self._states.knows(it)})


def _find_files(watched: Watched) -> dict[str, str]:
    """Return the application's spelling of each file, by its normalized path."""
    spellings = list(watched.files)
    for folder, pattern in watched.globs:
        try:
            spellings += map(str, Path(folder).glob(pattern))
        except OSError:  # a folder has just gone
            continue
        except (ValueError, NotImplementedError) as error:
            _warn_once(f"Cannot watch {pattern!r} in {folder} for the application: {error}")
    return {os.path.normpath(it): it for it in spellings if os.path.isfile(it)}


_warn_once = functools.cache(logger.warning)

"""What the processes of one worker tell each other and their supervisor.

A pool process may import a module that its parent never sees, and the parent decides whether a job
starts. So all append to one file, and whoever has read it to the end knows all that was loaded.
"""

import contextlib
import io
import os
import pickle
from typing import Any, NamedTuple

from ..._libraries import reloader_internals


class TakingJobs(NamedTuple):
    """The worker has started to take jobs."""


class Outdated(NamedTuple):
    """The worker must start no more jobs. Without paths, the application asked for a reload."""

    paths: frozenset[str]


class Revoked(NamedTuple):
    """The jobs that were called off, which Celery only remembers in memory."""

    ids: list[str]
    stamps: dict[str, Any]


class MadeWay(NamedTuple):
    """The worker only finishes its running jobs now, and another may start beside it."""


Entry = reloader_internals.Observation | TakingJobs | Outdated | Revoked | MadeWay


class Journal:
    def __init__(self, path: str) -> None:
        self.path = path
        self.stamps = reloader_internals.FileStates()
        self.is_ready = False
        self.has_made_way = False
        self.outdated: Outdated | None = None
        self.revoked: Revoked | None = None
        self._offset = 0

    def write(self, entry: Entry) -> None:
        # Opened each time, because some of Celery's processes close every descriptor they inherit.
        with contextlib.suppress(FileNotFoundError):  # the supervisor has gone
            descriptor = os.open(self.path, os.O_WRONLY | os.O_APPEND)
            try:
                os.write(descriptor, pickle.dumps(entry))
            finally:
                os.close(descriptor)

    def read(self) -> None:
        """Read the entries that were added since the last call. This is not thread-safe."""
        try:
            with open(self.path, "rb", buffering=0) as file:
                file.seek(self._offset)
                news = io.BytesIO(file.readall())
        except FileNotFoundError:
            return
        start = self._offset
        with contextlib.suppress(EOFError, pickle.UnpicklingError):  # the end, or half an entry
            while True:
                self._take(pickle.load(news))
                self._offset = start + news.tell()

    def check(self) -> bool:
        """Whether the worker is outdated. Once it is, it stays so."""
        self.read()
        if self.outdated is None and (changed := self.stamps.changed()):
            # A file may have been disowned meanwhile, just before the application wrote to it.
            self.read()
            if changed := changed & self.stamps.changed():
                self.outdated = Outdated(frozenset(changed))
                self.write(self.outdated)
        return self.outdated is not None

    def _take(self, entry: Entry) -> None:
        match entry:
            case TakingJobs():
                self.is_ready = True
            case MadeWay():
                self.has_made_way = True
            case Outdated():
                self.outdated = self.outdated or entry
            case Revoked():
                self.revoked = entry
            case _:
                self.stamps.add([entry])

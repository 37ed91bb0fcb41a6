"""One version of the code, as a worker's processes see it: what it was loaded from, and the
reloader's callbacks.

A Celery app is a registry that the worker, its pool and its consumer all hold parts of, so nothing
is ever unloaded from a worker. It is replaced.
"""

import asyncio
import contextlib
import os
from collections.abc import Iterator

from ..._libraries import reloader_internals
from ..._process import reloader
from .._rerunning import CommandLine, importable_folders
from ._journal import Journal, Outdated

_JOURNAL_VARIABLE = "SHUNTER_CELERY_JOURNAL"

# Set in the processes of a worker that reloads.
current: "CeleryGeneration | None" = None


def begin(journal: Journal, command: CommandLine, is_reload: bool) -> "CeleryGeneration":
    """Start recording what a new worker loads. Call it before the project is imported."""
    global current
    os.environ[_JOURNAL_VARIABLE] = journal.path
    current = CeleryGeneration(journal, command.project_folders())
    journal.write(reloader_internals.see_file(command.script))
    if is_reload:
        open(current.first_job_token, "xb").close()
    return current


def join() -> None:
    """Start recording what a spawned pool process loads. A forked one inherits the record."""
    global current
    if current is None and (path := os.environ.get(_JOURNAL_VARIABLE)):
        current = CeleryGeneration(Journal(path), importable_folders(os.getcwd()))
        current.end_startup()


class CeleryGeneration:
    def __init__(self, journal: Journal, project: list[str]) -> None:
        self.journal = journal
        # A file that is removed by the first job after a reload, in whichever process it runs.
        self.first_job_token = f"{journal.path}.first"
        self._host = reloader_internals.Host(
            reloader, project, lambda: journal.write(Outdated(frozenset()))
        )
        self._host.project.inputs.on_observation = self._note_sighting
        self._host.project.inputs.begin_startup()

    def _note_sighting(self, sighting: reloader_internals.Observation) -> None:
        roots = self._host.roots
        if sighting.path in roots or roots.has_folder(sighting.path):
            with reloader_internals.Unobserved():
                self.journal.write(sighting)

    def end_startup(self) -> None:
        """Count the files that are read from now on as data, like those that a request reads."""
        self._host.project.inputs.end_startup()

    @contextlib.contextmanager
    def job(self) -> Iterator[None]:
        with reloader.wrap():
            callbacks = contextlib.AsyncExitStack()
            try:
                if self._is_first_job():
                    reloader_internals.finish(
                        self._host.run_and_complete(reloader_internals.Blocking(), callbacks)
                    )
                yield
            finally:
                reloader_internals.finish(callbacks.aclose())

    def _is_first_job(self) -> bool:
        try:
            os.unlink(self.first_job_token)
        except FileNotFoundError:
            return False
        return True

    def announce_unload(self) -> None:
        asyncio.run(self._host.announce_unload())

"""A worker's import of the application. With --preload-app, its peers inherit part of it."""

import asyncio
import importlib.util
import os
import signal

import uvicorn

from ractor_core import Port
from ractor_core._internal_api import end_descendants_with_me, reap

from .. import _barrier, _cpython, _locks
from .._app.children import mind_children_at_exit
from .._app.importing import import_app
from .._app.loop import ImportLoop, ServingLoop
from .._app.pinned_code import PinnedCode
from .._app.ractors import pin_to
from .._app.stop_signals import StopSignals
from .._checkpoints.sharing import Sharing
from .._config.project import project_folders
from .._config.settings import Settings
from .._libraries import enter_project, reloader_internals
from .._uvicorn import IMPORTS_BEFORE_HANDLING_SIGNALS, loop_factory
from .snapshot import Snapshot


def report_to(events: Port, snapshot: Snapshot | None) -> tuple[Port, Snapshot | None]:
    """Return a new worker's own arguments to the import that it resumes from a checkpoint."""
    return events, snapshot


def first_import_loop(settings: Settings) -> ImportLoop:
    """Return what an import is first tried with: what it would find under uvicorn."""
    if settings.preload_app:  # which forks the import
        return ImportLoop.LENT
    is_before_the_loop = settings.workers == 1 and IMPORTS_BEFORE_HANDLING_SIGNALS
    return ImportLoop.NONE if is_before_the_loop else ImportLoop.RUNNING


class Import:
    def __init__(
        self, settings: Settings, events: Port, barriers: Port, snapshot: Snapshot | None
    ) -> None:
        self.events: Port
        self.signals = StopSignals()
        # This may be sent to the whole process group, but is meant for the main process.
        signal.signal(signal.SIGUSR1, lambda *_: None)
        self._settings = settings
        self._barriers = barriers
        enter_project(settings.app_dir)
        self._roots = reloader_internals.Roots(project_folders(settings.app_dir))
        self._code = PinnedCode(self._roots)
        pin_to(self._code)
        mind_children_at_exit()
        if settings.workers > 1:
            _cpython.set_default_start_method("spawn")  # as in a process that uvicorn has spawned
        self._begin_worker((events, snapshot))

    def _begin_worker(self, given: tuple[Port, Snapshot | None]) -> None:
        """Set up what is each worker's own. One that inherits this import calls it again."""
        self.events, snapshot = given
        self._was_given_snapshot = snapshot is not None
        if snapshot is not None:
            snapshot.restore(self._code)
        _barrier.belong_to(self._barriers)
        end_descendants_with_me()

    def send_snapshot(self) -> None:
        """Send the main process the code that has been imported, unless that has it already."""
        self._code.update()
        if not self._was_given_snapshot:
            self.events.send(Snapshot(dict(self._code.sources)))

    def run(
        self, shares: bool, mode: ImportLoop
    ) -> tuple[uvicorn.Config, asyncio.AbstractEventLoop]:
        settings = self._settings
        sharing, has_loaded = self._share() if shares else None, False
        with _locks.reporting_while_importing(self._tell):
            try:
                # At its request limit uvicorn would exit. We ask for a successor first.
                config = settings.uvicorn_config(settings.app, limit_max_requests=None)
                loop = ServingLoop(loop_factory(config), self._roots, mode)
                config.app = loop.run_import(lambda: import_app(settings.app))
                has_loaded = True
            finally:
                if sharing is not None:
                    sharing.finish(has_loaded)
        self._code.update()  # now, for the files may change while the app starts
        reap(wait=True)
        if settings.workers == 1 and IMPORTS_BEFORE_HANDLING_SIGNALS:
            self.signals.displace_handlers()
        return config, loop.take()

    def _share(self) -> Sharing:
        self._tell(None)  # this opens descriptors, which must not seem the application's
        entry = self._settings.app.partition(":")[0]
        # Count the app's package as the project's code, even if it is in site-packages.
        spec = importlib.util.find_spec(entry.partition(".")[0]) if entry[0] != "." else None
        home = spec and (spec.submodule_search_locations or [os.path.dirname(spec.origin or ".")])
        roots = reloader_internals.Roots([*self._roots.folders, *(home or ())])
        return Sharing(roots, entry, self._tell, self._begin_worker)

    def _tell(self, event: object) -> None:
        self.events.send(event)

"""A worker's import of the application, part of which its peers may inherit."""

import asyncio
import importlib.util
import os
import signal
from types import CodeType

import uvicorn

from ractor_core import Port
from ractor_core._internal_api import end_descendants_with_me, reap

from .. import _barrier, _locks
from .._app.children import mind_children_at_exit, survive_sigterm
from .._app.loop import LoopOnDemand
from .._app.ractors import pin_to
from .._checkpoints.sharing import Sharing
from .._config.project import project_folders
from .._config.settings import Settings
from .._libraries import enter_project, hosting
from .._uvicorn import loop_factory
from . import startup


def report_to(events: Port) -> Port:
    """The function of a worker that is started from a checkpoint."""
    return events


class Import:
    def __init__(self, settings: Settings, events: Port, barriers: Port) -> None:
        # A worker that inherits this import has a port of its own.
        self.events = events
        self.is_terminated = False
        self._settings = settings
        self._barriers = barriers
        _barrier.belong_to(barriers)
        enter_project(settings.app_dir)
        self._roots = hosting.Roots(project_folders(settings.app_dir))
        compiled: dict[str, tuple[str, CodeType]] = {}
        hosting.distrust_bytecode(self._roots, compiled)
        pin_to(compiled)
        end_descendants_with_me()
        self._handle_signals()
        mind_children_at_exit()

    def _handle_signals(self) -> None:
        """These may be sent to the whole process group. The main process decides what follows."""

        def on_terminate() -> None:
            self.is_terminated = True

        survive_sigterm(on_terminate)
        signal.signal(signal.SIGUSR1, lambda *_: None)

    def run(self, shares: bool) -> tuple[uvicorn.Config, asyncio.AbstractEventLoop]:
        settings = self._settings
        sharing, has_loaded = self._share() if shares else None, False
        with _locks.reporting_while_importing(self._tell):
            try:
                # At its request limit uvicorn would exit. We ask for a successor first.
                config = settings.uvicorn_config(settings.app, limit_max_requests=None)
                loops = LoopOnDemand(loop_factory(config), self._roots)
                config.app = startup.import_or_fail(settings.app)
                has_loaded = True
            finally:
                if sharing is not None:
                    sharing.finish(has_loaded)
        reap(wait=True)
        return config, loops.take()

    def _share(self) -> Sharing:
        self._tell(None)  # this opens descriptors, which must not seem the application's
        entry = self._settings.app.partition(":")[0]
        # An application that is installed is no library for all that.
        spec = importlib.util.find_spec(entry.partition(".")[0]) if entry[0] != "." else None
        home = spec and (spec.submodule_search_locations or [os.path.dirname(spec.origin or ".")])
        roots = hosting.Roots([*self._roots.folders, *(home or ())])
        return Sharing(roots, entry, self._settings.preload_app, self._tell, self._on_resumed)

    def _tell(self, event: object) -> None:
        self.events.send(event)

    def _on_resumed(self, events: Port) -> None:
        self.events = events
        _barrier.belong_to(self._barriers)
        end_descendants_with_me()

"""A worker's life before it has a loop: it stands by, imports, and leaves checkpoints.

Every fork of one of those checkpoints is in the middle of the same `Load.run`.
"""

import asyncio
import contextlib
import logging
import os
import sys
import threading
from typing import NoReturn

from ractor_core import Port, Ractor
from ractor_core._internal_api import end_descendants_with_me

from .. import _barrier
from .._app.loop import LoopOnDemand
from .._app.ractors import report_imports
from .._checkpoints.commands import on_first_command
from .._checkpoints.garbage import YoungGarbage
from .._checkpoints.messages import CheckpointInfo, LoadOptions, LoadReport, Refusal
from .._checkpoints.pages import prefault_pages
from .._checkpoints.resuming import Checkpoints
from .._config.env_file import load_env_file
from .._config.settings import Settings
from .._errors import StartupError
from .._libraries import enter_project, reloader_internals
from .._locks import reporting_while_importing
from .._process import reloader
from .._reloading.error_page import set_debug_token
from .._reloading.failure import Failure
from .._reloading.loaded_app import LoadedApp
from .._uvicorn import loop_factory
from . import protocol
from .python_children import on_first_python_child

# A spare copies the serving worker's pages again after each of these pauses, by which time that
# worker may have had its first request.
_SPARE_PAUSES = (0.3, 0.5, 1, 2)


def report_to(main: Port, serving: int | None) -> tuple[Port, int | None]:
    """Return its arguments, which is how a worker that starts from a checkpoint receives them.

    `serving` is, for a spare, the process id of the worker that it is to replace.
    """
    return main, serving


class Load(reloader_internals.Listener):
    """Imports the application in a worker, and reports the files it uses to the main ractor."""

    def __init__(
        self, settings: Settings, folders: list[str], main: Port, barrier: Port, can_unload: bool
    ) -> None:
        self.main = main
        self.report = LoadReport()
        self.start: protocol.Start
        self._settings, self._barrier = settings, barrier
        set_debug_token(settings.debug_token)
        kind = reloader_internals.UnloadingHost if can_unload else reloader_internals.Host
        if settings.keep_state:
            kind = reloader_internals.PatchingHost
        self.host = kind(reloader, folders, lambda: self.tell(protocol.RELOAD_WANTED))
        options = settings.uvicorn_options
        self.loaded = LoadedApp(
            settings.app,
            self.host,
            factory=options["factory"],
            interface=options["interface"],
            lifespan=options["lifespan"],
        )
        self._observations: list[reloader_internals.Observation] = []
        self._sending_observations = threading.RLock()
        self._is_importing = True
        self._has_begun_the_app = False
        self._checkpoints: Checkpoints | None = None
        self._loops: LoopOnDemand | None = None
        self.garbage = YoungGarbage(self.host.project.importer)
        self.host.project.inputs.on_observation = self._note_observation
        self.host.project.importer.listeners.append(self)

    def tell(self, *event: object) -> None:
        with reloader_internals.Unobserved(), self.host.attributing_to_no_module():
            self.main.send([event])

    def run(self) -> tuple[Failure | None, asyncio.AbstractEventLoop]:
        """Wait for START, import the app, and return any failure and the loop that is to serve."""
        self.tell(
            protocol.OBSERVATIONS, []
        )  # this opens descriptors, which must not seem the app's
        self._begin(Ractor.receive()[0][1])
        self._enter_project()
        on_first_command(self.host.roots, lambda: self.tell(protocol.STARTED_A_COMMAND))
        on_first_python_child(self.host.roots, lambda: self.tell(protocol.STARTED_PYTHON))
        if self._settings.preload:
            settings, entry = self._settings, self.loaded.entry
            in_place = settings.libraries_first_except if settings.libraries_first else None
            self._checkpoints = Checkpoints(self.host, entry, self.start.options, self, in_place)
        with reporting_while_importing(lambda report: self.tell(protocol.REPORT, report)):
            failure = self._set_up()
            if failure is None and self._checkpoints is not None:
                self._checkpoints.import_libraries_first()
            self._has_begun_the_app = True
            failure = failure or self.loaded.load()
            if self._checkpoints is not None:
                if failure is not None and not failure.is_certain:
                    self._checkpoints.give_up_if_threads_are_held()
                self._checkpoints.finish(has_loaded=failure is None)
                self.report = self._checkpoints.report
        self._is_importing = False
        self._send_observations()
        with reloader_internals.Unobserved():
            return failure, (self._loops or LoopOnDemand(None, self.host.roots)).take()

    def _enter_project(self) -> None:
        """Put the project on sys.path, and record which names of loaded modules it shadows.

        An import looks no further than sys.modules. So a new module of the project with the name of
        one that the server has imported needs a cold start, which steps aside for it.
        """
        folder = os.path.abspath(self._settings.app_dir)
        with self.host.recording_inputs():
            for name in [it for it in sys.modules if "." not in it]:
                for path in (f"{folder}/{name}.py", f"{folder}/{name}"):
                    self.host.project.inputs.note_passive(reloader_internals.see_name(path))
        enter_project(folder)

    def _begin(self, start: protocol.Start) -> None:
        self.start = start
        reloader.generation = start.generation
        _barrier.belong_to(self._barrier)
        end_descendants_with_me()
        report_imports(self.main, protocol.READ_BY_A_RACTOR)

    def _set_up(self) -> Failure | None:
        """Load the environment file and configure logging.

        This counts as part of the import, because a log formatter may be the project's.
        """
        try:
            with self.host.recording_inputs():
                if path := self._settings.uvicorn_options["env_file"]:
                    load_env_file(path)
                config = self._settings.uvicorn_config(self._settings.app)
                self._loops = LoopOnDemand(loop_factory(config), self.host.roots)
        except StartupError as error:
            return Failure("Cannot load the environment", str(error), is_certain=True)
        return None

    def on_checkpoint(self, checkpoint: CheckpointInfo) -> None:
        self._send_observations()  # first, so that the main ractor knows which of them it has
        self.tell(protocol.CHECKPOINT, checkpoint)

    def give_up(self, refusal: Refusal | None) -> NoReturn:
        """Tell the main ractor why this worker stops loading, and exit."""
        self.tell(protocol.CAUGHT_UP, refusal)
        if refusal is None:
            # Its checkpoints would end with it, unless the main ractor has claimed them by then.
            Ractor.receive()
        _leave()

    def on_resumed(self, given: tuple[Port, int | None]) -> LoadOptions:
        """Catch up with the files in a fork of a checkpoint, or exit if that is not possible."""
        self.main, serving = given
        try:
            if self._checkpoints and (options := self._catch_up(self._checkpoints, serving)):
                return options
        except Exception:
            logging.getLogger("uvicorn.error").exception("Cannot resume from a checkpoint")
        _leave()

    def _catch_up(self, checkpoints: Checkpoints, serving: int | None) -> LoadOptions | None:
        self.tell(protocol.OBSERVATIONS, [])
        if not self._has_begun_the_app and serving is not None:
            # The project's import will write to pages all over the libraries.
            serving = os.getpid()
        if serving is not None:
            checkpoints.catch_up(None)
        _, suspects = _first_order(serving)
        self.tell(protocol.CAUGHT_UP, refusal := checkpoints.catch_up(suspects))
        if refusal is None:
            start: protocol.Start = Ractor.receive()[0][1]
            if (refusal := checkpoints.confirm()) is None:
                self._begin(start)
                inputs = self.host.project.inputs
                # The main ractor has all others, unless only the libraries have been imported.
                unknown = start.forgotten if self._has_begun_the_app else inputs.positions
                # A spare may have noted several versions of a file, of which only the last counts.
                self._observations[:] = inputs.states.observations_of(unknown)
                self._send_observations()
                return start.options
            self.tell(protocol.CAUGHT_UP, refusal)
        return None

    def before_step(self, source: reloader_internals.Source) -> None:
        if source.started:
            return
        # The main ractor has to know of a file before its code runs, which may never return.
        self._send_observations()
        can_unload = isinstance(self.host, reloader_internals.UnloadingHost)
        if self._is_importing and not can_unload and reloader_internals.may_keep(source.steps):
            self.tell(protocol.USES_KEEP)
            _leave()

    def _note_observation(self, observation: reloader_internals.Observation) -> None:
        """Queue an observation for the main ractor. Any thread may call this.

        A write is sent at once, so that the main ractor knows of it before the file changes.
        """
        self._observations.append(observation)
        if not self._is_importing or isinstance(observation, reloader_internals.WrittenByApp):
            self._send_observations()

    def _send_observations(self) -> None:
        with self._sending_observations:
            if observations := self._observations[:]:
                del self._observations[: len(observations)]
                self.tell(protocol.OBSERVATIONS, observations)


def _first_order(serving: int | None) -> protocol.Event:
    """Wait for the main ractor's first message. Meanwhile a spare copies the pages it will need."""
    for pause in _SPARE_PAUSES if serving else ():
        assert serving is not None
        prefault_pages(serving)
        with contextlib.suppress(TimeoutError):
            return tuple(Ractor.receive(timeout=pause)[0])
    return tuple(Ractor.receive()[0])


def _leave() -> NoReturn:
    """Exit at once. Unwinding would run the app's handlers for an import that was abandoned."""
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(Exception):
            stream.flush()
    os._exit(0)

"""A worker's life before it has a loop: it stands by, imports, and leaves checkpoints.

Every fork of one of those checkpoints is in the middle of the same `Load.run`.
"""

import asyncio
import contextlib
import logging
import os
import sys
import threading
from typing import NoReturn, cast

from ractor_core import Port, Ractor
from ractor_core._internal_api import end_descendants_with_me

from .. import _barrier
from .._app.loop import ServingLoop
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
from .._relay import transport
from .._reloading.error_page import set_debug_token
from .._reloading.failure import Failure
from .._reloading.loaded_app import LoadedApp
from .._uvicorn import loop_factory
from . import messages
from .messages import FromWorker, Notice, Observed, Start
from .python_children import on_first_python_child

logger = logging.getLogger("uvicorn.error")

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
        self.start: Start
        self._settings, self._barrier = settings, barrier
        set_debug_token(settings.debug_token)
        kind = reloader_internals.UnloadingHost if can_unload else reloader_internals.Host
        if settings.keep_state:
            kind = reloader_internals.PatchingHost
        self.host = kind(reloader, folders, lambda: self.tell(Notice.RELOAD_WANTED))
        options = {it: settings.uvicorn_options[it] for it in ("factory", "interface", "lifespan")}
        self.loaded = LoadedApp(settings.app, self.host, **options)
        self._observations: list[reloader_internals.Observation] = []
        self._sending_observations = threading.RLock()
        self._is_importing = True
        self._has_begun_the_app = False
        self._checkpoints: Checkpoints | None = None
        self._loop: ServingLoop
        self.garbage = YoungGarbage(self.host.project.importer)
        self.host.project.inputs.on_observation = self._note_observation
        self.host.project.importer.listeners.append(self)

    def tell(self, message: FromWorker) -> None:
        with reloader_internals.Unobserved(), self.host.attributing_to_no_module():
            self.main.send([message])

    def run(self) -> tuple[Failure | None, asyncio.AbstractEventLoop]:
        """Wait for Start, import the app, and return any failure and the loop that is to serve."""
        self.tell(Observed([]))  # this opens descriptors, which must not seem the app's
        self._begin(Ractor.receive()[0])
        self._enter_project()
        on_first_command(self.host.roots, lambda: self.tell(Notice.STARTED_A_COMMAND))
        on_first_python_child(self.host.roots, lambda: self.tell(Notice.STARTED_PYTHON))
        with reporting_while_importing(self.tell):
            if self.start.options is None:
                failure = self._set_up() or self._loop.run_import(self.loaded.load)
            else:
                try:
                    with reloader_internals.giving_errors_to(self.on_our_error):
                        failure = self._import_with_checkpoints(self.start.options)
                except Exception as error:  # The app's own exceptions have become the failure.
                    self.on_our_error(error)
        self._is_importing = False
        self._send_observations()
        return failure, self._loop.take()

    def _import_with_checkpoints(self, options: LoadOptions) -> Failure | None:
        settings = self._settings
        in_place = settings.libraries_first_except if settings.libraries_first else None
        checkpoints = Checkpoints(
            self.host, self.loaded.entry, options, self, in_place, settings.fast
        )
        self._checkpoints = checkpoints
        if (failure := self._set_up()) is None:
            checkpoints.import_libraries_first()
        # In a fork of a checkpoint, `self.start` is by now that fork's own.
        if self.start.options and self.start.options.ends_after_libraries:
            self.tell(messages.LibrariesImported())
            Ractor.receive()  # Its checkpoints would end with it, unless they have been claimed.
            _leave()
        self._has_begun_the_app = True
        failure = failure or self.loaded.load()
        if failure is not None and not failure.is_certain:
            checkpoints.give_up_if_threads_are_held()
        checkpoints.finish(has_loaded=failure is None)
        self.report = checkpoints.report
        return failure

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

    def _begin(self, start: Start) -> None:
        self.start = start
        reloader.generation = start.generation
        _barrier.belong_to(self._barrier)
        end_descendants_with_me()
        report_imports(self.main, transport.READ_BY_A_RACTOR)

    def _set_up(self) -> Failure | None:
        """Load the environment file and configure logging.

        This counts as part of the import, because a log formatter may be the project's.
        """
        failure = factory = None
        with self.host.recording_inputs():
            try:
                if path := self._settings.uvicorn_options["env_file"]:
                    load_env_file(path)
                factory = loop_factory(self._settings.uvicorn_config(self._settings.app))
            except StartupError as error:
                failure = Failure("Cannot load the environment", str(error), is_certain=True)
            self._loop = ServingLoop(factory, self.host.roots, self.start.import_loop)
        return failure

    def on_checkpoint(self, checkpoint: CheckpointInfo) -> None:
        self._send_observations()  # first, so that the main ractor knows which of them it has
        self.tell(checkpoint)

    def on_imported(self) -> None:
        self._loop.end_import()

    def give_up(self, refusal: Refusal) -> NoReturn:
        """Tell the main ractor why this worker stops loading, and exit."""
        self.tell(refusal)
        _leave()

    def on_our_error(self, error: Exception) -> NoReturn:
        with reloader_internals.Unobserved():
            logger.error("Shunter failed as it followed the import.", exc_info=error)
        self.give_up(Refusal(f"Shunter's own code raised {error!r}", 0, is_our_fault=True))

    def on_resumed(self, given: tuple[Port, int | None]) -> LoadOptions:
        """Catch up with the files in a fork of a checkpoint, or exit if that is not possible."""
        self.main, serving = given
        try:
            if self._checkpoints and (options := self._catch_up(self._checkpoints, serving)):
                return options
        except Exception:
            logger.exception("Cannot resume from a checkpoint")
        _leave()

    def _catch_up(self, checkpoints: Checkpoints, serving: int | None) -> LoadOptions | None:
        self.tell(Observed([]))
        if not self._has_begun_the_app and serving is not None:
            # The project's import will write to pages all over the libraries.
            serving = os.getpid()
        if serving is not None:
            checkpoints.catch_up(None)
        if refusal := checkpoints.catch_up(_first_order(serving).ever_changed):
            self.give_up(refusal)
        self.tell(messages.CaughtUp())
        start: Start = Ractor.receive()[0]
        if refusal := checkpoints.confirm():
            self.give_up(refusal)
        self._begin(start)
        inputs = self.host.project.inputs
        # The main ractor has all others, unless only the libraries have been imported.
        unknown = start.ever_changed if self._has_begun_the_app else inputs.positions
        # A spare may have noted several versions of a file, of which only the last counts.
        self._observations[:] = inputs.states.observations_of(unknown)
        self._send_observations()
        return start.options

    def before_step(self, source: reloader_internals.Source) -> None:
        if source.started:
            return
        # The main ractor has to know of a file before its code runs, which may never return.
        self._send_observations()
        can_unload = isinstance(self.host, reloader_internals.UnloadingHost)
        if self._is_importing and not can_unload and reloader_internals.may_keep(source.steps):
            self.tell(Notice.USES_KEEP)
            self.give_up(Refusal("the application has begun to use keep()", 0))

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
                self.tell(Observed(observations))


def _first_order(serving: int | None) -> messages.CatchUp:
    """Wait for the main ractor's first message. Meanwhile a spare copies the pages it will need."""
    for pause in _SPARE_PAUSES if serving else ():
        assert serving is not None
        prefault_pages(serving)
        with contextlib.suppress(TimeoutError):
            return cast(messages.CatchUp, Ractor.receive(timeout=pause)[0])
    return cast(messages.CatchUp, Ractor.receive()[0])


def _leave() -> NoReturn:
    """Exit at once. Unwinding would run the app's handlers for an import that was abandoned."""
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(Exception):
            stream.flush()
    os._exit(0)

"""A worker ractor: loads the application, answers relayed calls, and unloads when told to."""

import asyncio
import contextlib
import contextvars
import gc
import logging
import os
import re
import signal
import sys
import threading
from types import ModuleType

from ractor_core import Port, Ractor

from .. import _barrier, _preload
from .._env_file import load_env_file
from .._errors import StartupError
from .._libraries import enter_project, hosting
from .._live._application import LiveApplication
from .._live._failure import Failure
from .._locks import start_reporter
from .._process import reloader
from .._settings import Settings
from .._time_limit import TimeLimitMiddleware
from . import _protocol as protocol
from ._relayed_call import RelayedCall

logger = logging.getLogger("uvicorn.error")

# Waiting longer than this for running work would be slower than starting another worker.
_GRACE_SECONDS = 0.1
_SHUTDOWN_SECONDS = 10.0
_SPARE_AFTER_SECONDS = 0.1
_REPORT_AFTER_SECONDS = 0.05


def work(
    settings: Settings, folders: list[str], main: Port, barrier: Port, warmth: protocol.Warmth
) -> None:
    _preload.after_fork()
    # A supervisor may signal the whole group. The main ractor says when to stop.
    signal.signal(signal.SIGTERM, lambda *_: None)
    search_path = list(sys.path)
    sys.path.insert(0, os.path.abspath(settings.app_dir))  # a log formatter may be the project's
    config = settings.uvicorn_config(settings.app)
    loop = (config.get_loop_factory() or asyncio.new_event_loop)()
    sys.path[:] = search_path

    async def serve() -> None:
        worker = _Worker(settings, folders, main)
        _, reloader.generation, is_reload = await worker.stand_by(warmth)
        with contextlib.suppress(OSError):  # the folder may have been removed and made again
            os.chdir(folders[0])
        _barrier.join(barrier)
        await worker.serve(is_reload)

    with contextlib.closing(loop):
        asyncio.set_event_loop(loop)
        loop.run_until_complete(serve())


def _open_files() -> set[str]:
    return set(os.listdir("/dev/fd"))


class _Worker:
    def __init__(self, settings: Settings, folders: list[str], main: Port) -> None:
        self._options = options = settings.uvicorn_options
        self._app_dir = settings.app_dir
        self._main = main
        self._outbox = protocol.Outbox(main.send)
        self._live = LiveApplication(
            settings.app,
            folders,
            lambda: main.send([(protocol.RELOAD_WANTED,)]),
            factory=options["factory"],
            interface=options["interface"],
            lifespan=options["lifespan"],
        )
        self._tracker = self._live.host.tracker
        self._tracker.can_replace = True
        self._tracker.files.on_sighting = self._note_sighting
        limit = settings.timeout_request
        self._app = TimeLimitMiddleware(self._live, limit) if limit else self._live
        self._calls: dict[int, RelayedCall] = {}
        self._orders: asyncio.Queue[protocol.Event] = asyncio.Queue()
        self._sightings: list[hosting.Sighting] = []
        self._sending_sightings = threading.Lock()
        self._reported = set(sys.modules) if _preload.preloaded else set()
        self._has_loaded = False
        self._has_announced = False
        self._own_files: set[str] = set()
        # What the application set as it was imported, such as a decimal context.
        self._context = contextvars.copy_context()

    async def stand_by(self, warmth: protocol.Warmth) -> protocol.Event:
        """Wait for START. A spare worker has time to do ahead what would slow its load."""
        with contextlib.suppress(TimeoutError):
            return (await Ractor.areceive(timeout=_SPARE_AFTER_SECONDS))[0]  # type: ignore[no-any-return]
        # The import will write to the libraries' reference counts, and so copy their pages.
        gc.unfreeze()
        # Not modules: on Python 3.12, _asyncio reports objects that it has already freed.
        gc.get_referents(*(it for it in gc.get_objects() if type(it) is not ModuleType))
        gc.freeze()
        for pattern, flags in warmth.patterns:
            re.compile(pattern, flags)
        self._tracker.library_state.watch(set(warmth.watched_libraries))
        return (await Ractor.areceive())[0]  # type: ignore[no-any-return]

    async def serve(self, is_reload: bool) -> None:
        self._outbox.put_now(protocol.HELLO, start_reporter(asyncio.get_running_loop()))
        self._own_files = _open_files()
        try:
            failure = self._load_environment() or self._load_first()
        except hosting.WronglyPreloaded as error:
            culprit = _preload.spoiled_by[0] if _preload.spoiled_by else None
            return self._outbox.put_now(protocol.TEMPLATE_IS_WRONG, str(error), culprit)
        listener = asyncio.create_task(self._listen())
        self._report_loaded(failure or await self._live.start(is_reload))
        if preloadable := self._tracker.libraries.preloadable:
            self._report_libraries(preloadable)
        else:
            self._report_libraries_soon()
        while (order := await self._orders.get())[0] == protocol.RELOAD:
            await self._reload(order[1])
        await self._live.drain(None)
        await self._shut_down()
        if order[1]:
            await self._announce_unload()
        listener.cancel()
        return self._outbox.flush()

    def _load_environment(self) -> Failure | None:
        if path := self._options["env_file"]:
            before = dict(os.environ)
            try:
                load_env_file(path)
            except StartupError as error:
                return Failure("Cannot load the environment", str(error), is_certain=True)
            self._tracker.libraries.environment.update(os.environ.items() - before.items())
        return None

    def _load_first(self) -> Failure | None:
        if _preload.spoiled_by:
            raise hosting.WronglyPreloaded(f"{_preload.spoiled_by[0]} cannot be preloaded")
        if shadowed := _preload.shadowed(self._app_dir):
            raise hosting.WronglyPreloaded(f"the project has its own {shadowed}")
        enter_project(self._app_dir)
        files = self._tracker.files
        for name in _preload.sought_in_vain:
            files.watch_search(files.process_inputs, name)
        self._tracker.forgive_process_changes()
        return self._live.load(_preload.preloaded)

    async def _listen(self) -> None:
        while True:
            for event in await Ractor.areceive():
                kind = event[0]
                if kind == protocol.OPEN:
                    self._open(event[1], event[2])
                elif kind in (protocol.RELOAD, protocol.STOP):
                    self._outbox.put_now(protocol.HEARD)
                    self._orders.put_nowait(event)
                elif (call := self._calls.get(event[1])) is None:
                    continue
                elif kind == protocol.MESSAGE:
                    call.deliver(event[2])
                elif kind == protocol.TAKEN:
                    call.note_taken(event[2])
                else:
                    call.abandon()

    def _open(self, number: int, scope: dict[str, object]) -> None:
        call = self._calls[number] = RelayedCall(number, scope, self._outbox)
        loop = asyncio.get_running_loop()
        call.task = loop.create_task(call.run(self._app), context=self._context.copy())
        call.task.add_done_callback(lambda _: self._calls.pop(number))

    async def _reload(self, changed: set[str]) -> None:
        if not await self._live.drain(_GRACE_SECONDS):
            return self._outbox.put(protocol.REPLACE_ME, "a request is still running", False)
        if reason := await self._unload(changed) or await self._load_again():
            await self._announce_unload()
            # A port or a lock that the application still has would be in its successor's way.
            self._outbox.put(protocol.REPLACE_ME, reason, not _open_files() <= self._own_files)
        return None

    async def _unload(self, changed: set[str]) -> str | None:
        """Return why that cannot be done, if it cannot."""
        if not await self._shut_down():
            return "the application did not shut down cleanly"
        if not self._orders.empty():
            return "it took so long that another worker has taken over"
        self._outbox.put_now(protocol.SHUT_DOWN)
        plan = await self._live.plan(changed)
        if plan.doubt:
            return plan.doubt
        try:
            await self._live.unload(plan, changed, _GRACE_SECONDS)
        except TimeoutError:
            return "an execution is still running"
        except Exception:
            logger.exception("A callback of the reloader failed")
            self._has_announced = True
            return "a callback of the reloader failed"
        self._has_announced = True
        return None

    async def _load_again(self) -> str | None:
        """Return why the result cannot be trusted, if it cannot."""
        live, self._has_loaded = self._live, False
        failure = live.load()
        if live.host.doubt:
            return live.host.doubt
        failure = failure or await live.start(is_reload=True)
        if failure is not None and not failure.is_certain:
            return "an error is confirmed in a new process"
        self._has_announced = False
        self._report_loaded(failure)
        self._report_libraries_soon()
        live.collect_soon()
        return None

    async def _announce_unload(self) -> None:
        if not self._has_announced:
            self._has_announced = True
            try:
                await self._live.host.announce_unload()
            except Exception:
                logger.exception("A callback of the reloader failed")

    async def _shut_down(self) -> bool:
        seconds = self._options["timeout_graceful_shutdown"] or _SHUTDOWN_SECONDS
        try:
            async with asyncio.timeout(seconds):
                return await self._live.stop()
        except TimeoutError:
            logger.error("Application shutdown took more than %g s, and was cut short.", seconds)
            return False

    def _note_sighting(self, sighting: hosting.Sighting) -> None:
        """Called in any thread. The main ractor has to know of a new file before its code runs,
        for that code may never return."""
        with self._sending_sightings:
            self._sightings.append(sighting)
            is_file = isinstance(sighting, hosting.FileSeen)
            if not self._has_loaded and (not is_file or hosting.was_compiled(sighting.path)):
                return
        self._send_sightings()

    def _send_sightings(self) -> None:
        with self._sending_sightings:
            sightings, self._sightings = self._sightings, []
            if sightings:
                self._main.send([(protocol.SIGHTINGS, sightings)])

    def _report_loaded(self, failure: Failure | None) -> None:
        self._context, self._has_loaded = contextvars.copy_context(), True
        self._send_sightings()
        self._outbox.put_now(protocol.LOADED, failure)

    def _report_libraries_soon(self) -> None:
        """After the request that has waited for this load, for it sets the template to work."""
        asyncio.get_running_loop().call_later(_REPORT_AFTER_SECONDS, self._report_libraries, [])

    def _report_libraries(self, preloadable: list[hosting.Library]) -> None:
        names = sys.modules.keys() - self._reported - self._tracker.records.keys()
        self._reported |= names
        names = {name for name in names if name.partition(".")[0] not in hosting.OUR_PACKAGES}
        standard = os.path.dirname(os.__file__)
        files = [
            file
            for name in names
            if isinstance(file := getattr(sys.modules[name], "__dict__", {}).get("__file__"), str)
            and not (file.startswith(standard) and "site-packages" not in file)
        ]
        patterns = [key[1:] for key in list(getattr(re, "_cache", ())) if key[0] is str]
        homes = frozenset(self._tracker.library_state.homes())
        self._outbox.put(protocol.LIBRARIES, preloadable, files, protocol.Warmth(patterns, homes))

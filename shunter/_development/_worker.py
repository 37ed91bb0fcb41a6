"""A worker ractor: loads the application, answers relayed calls, and unloads when told to."""

import asyncio
import contextlib
import contextvars
import logging
import os
import signal
import sys
import threading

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


def work(
    settings: Settings,
    folders: list[str],
    main: Port,
    barrier: Port,
    generation: int,
    is_reload: bool,
) -> None:
    _preload.after_fork()
    # A supervisor may signal the whole group. The main ractor says when to stop.
    signal.signal(signal.SIGTERM, lambda *_: None)
    if shadowed := _preload.shadowed(settings.app_dir):
        return main.send(
            [(protocol.TEMPLATE_IS_WRONG, f"the project has its own {shadowed}", None)]
        )
    enter_project(settings.app_dir)
    config = settings.uvicorn_config(settings.app)
    _barrier.join(barrier)
    reloader.generation = generation

    async def serve() -> None:
        await _Worker(settings, folders, main).serve(is_reload)

    with contextlib.closing((config.get_loop_factory() or asyncio.new_event_loop)()) as loop:
        asyncio.set_event_loop(loop)
        return loop.run_until_complete(serve())


class _Worker:
    def __init__(self, settings: Settings, folders: list[str], main: Port) -> None:
        self._options = options = settings.uvicorn_options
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
        self._tracker.on_sighting = self._note_sighting
        limit = settings.timeout_request
        self._app = TimeLimitMiddleware(self._live, limit) if limit else self._live
        self._calls: dict[int, RelayedCall] = {}
        self._orders: asyncio.Queue[protocol.Event] = asyncio.Queue()
        self._sightings: list[hosting.Sighting] = []
        self._sending_sightings = threading.Lock()
        self._reported = set(sys.modules) if _preload.preloaded else set()
        # What the application set as it was imported, such as a decimal context.
        self._context = contextvars.copy_context()

    async def serve(self, is_reload: bool) -> None:
        self._outbox.put_now(protocol.HELLO, start_reporter(asyncio.get_running_loop()))
        try:
            failure = self._load_environment() or self._load_first()
        except hosting.WronglyPreloaded as error:
            culprit = _preload.spoiled_by[0] if _preload.spoiled_by else None
            return self._outbox.put_now(protocol.TEMPLATE_IS_WRONG, str(error), culprit)
        listener = asyncio.create_task(self._listen())
        self._report_loaded(failure or await self._live.start(is_reload))
        self._report_libraries(self._tracker.libraries.preloadable)
        has_unloaded = False
        while (order := await self._orders.get())[0] == protocol.RELOAD:
            has_unloaded = await self._reload(order[1])
        await self._live.drain(None)
        await self._shut_down()
        if order[1] and not has_unloaded:
            await self._live.host.announce_unload()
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
            self._tracker.forgive_process_changes()
        return None

    def _load_first(self) -> Failure | None:
        if _preload.spoiled_by:
            raise hosting.WronglyPreloaded(f"{_preload.spoiled_by[0]} cannot be preloaded")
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

    async def _reload(self, changed: set[str]) -> bool:
        """Return whether the unload callbacks were run."""
        live = self._live
        if not await live.drain(_GRACE_SECONDS):
            self._outbox.put(protocol.REPLACE_ME, "a request is still running", True)
            return False
        if not await self._shut_down():
            return self._give_up("the application did not shut down cleanly")
        plan = await live.plan(changed)
        if plan.doubt:
            return self._give_up(plan.doubt)
        try:
            await live.unload(plan, changed, _GRACE_SECONDS)
        except TimeoutError:
            return self._give_up("an execution is still running")
        except Exception:
            logger.exception("A callback of the reloader failed")
            return not self._give_up("a callback of the reloader failed")

        failure = live.load()
        doubt = live.host.doubt
        if failure is None and doubt is None:
            failure = await live.start(is_reload=True)
        if failure is not None and not failure.is_certain:
            doubt = f"the new code raised {failure.title}, which a cold start may not"
        if doubt is not None:
            return not self._give_up(doubt)
        self._report_loaded(failure)
        self._report_libraries([])
        live.collect_soon()
        return False

    def _give_up(self, reason: str) -> bool:
        self._outbox.put(protocol.REPLACE_ME, reason, False)
        return False

    async def _shut_down(self) -> bool:
        seconds = self._options["timeout_graceful_shutdown"] or _SHUTDOWN_SECONDS
        try:
            async with asyncio.timeout(seconds):
                return await self._live.stop()
        except TimeoutError:
            logger.error("Application shutdown took more than %g s, and was cut short.", seconds)
            return False

    def _note_sighting(self, sighting: hosting.Sighting) -> None:
        """Called in any thread. The main ractor has to know of a file before its code runs,
        for that code may never return."""
        with self._sending_sightings:
            self._sightings.append(sighting)
            if self._tracker.is_loading and not isinstance(sighting, hosting.FileSeen):
                return
        self._send_sightings()

    def _send_sightings(self) -> None:
        with self._sending_sightings:
            sightings, self._sightings = self._sightings, []
            if sightings:
                self._main.send([(protocol.SIGHTINGS, sightings)])

    def _report_loaded(self, failure: Failure | None) -> None:
        self._context = contextvars.copy_context()
        self._send_sightings()
        self._outbox.put_now(protocol.LOADED, failure)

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
        self._outbox.put(protocol.LIBRARIES, preloadable, files)

"""A worker ractor: loads the application, answers relayed calls, and leaves or reloads in place."""

import asyncio
import contextlib
import contextvars
import functools
import logging
import os
import signal
import threading
import time

from starlette.types import ASGIApp

from ractor_core import Port, Ractor
from ractor_core._internal_api import descendants, reap

from .. import _barrier, _cpython
from .._app import file_watch
from .._app.children import end_children_at_exit
from .._app.stop_signals import StopSignals
from .._checkpoints.descriptors import has_port_or_file
from .._config.settings import Settings
from .._libraries import reloader_internals
from .._locks import start_reporter
from .._middleware.time_limit import TimeLimitMiddleware
from .._reloading.failure import Failure
from .._reloading.in_place import InPlace, NotPatched
from .._reloading.page_files import FileReadsMiddleware
from .._sockets.listeners import locks_page_address
from . import protocol
from .kept_objects import KeptObjects
from .loading import Load
from .relayed_call import RelayedCall

logger = logging.getLogger("uvicorn.error")

# Waiting longer than this for running work would be slower than starting another worker.
_GRACE_SECONDS = 0.1
_SURVEY_SECONDS = 1.0
# Cleaning up would delay the request that has waited for this load. So it comes after this pause,
# which is repeated a few times while a request is running.
_CLEAN_UP_AFTER_SECONDS = 0.25
_MOST_CLEAN_UP_PAUSES = 8
# If a signal went to the whole process group, the main ractor has said so within this time.
_GROUP_SIGNAL_SECONDS = 0.1


def work(
    settings: Settings, folders: list[str], main: Port, barrier: Port, can_unload: bool
) -> None:
    """Run a worker from its cold start to its exit. This is the ractor's function."""
    signals = StopSignals()
    end_children_at_exit()
    with contextlib.suppress(OSError):  # the folder may have been removed and made again
        os.chdir(folders[0])
    load = Load(settings, folders, main, barrier, can_unload)
    failure, loop = load.run()

    async def serve() -> None:
        await _ReloadingWorker(settings, load, signals).serve(failure)

    with contextlib.closing(loop):
        loop.run_until_complete(serve())
    _cpython.run_exit_handlers()
    # A port or a lock that the application still has would be in its successor's way.
    if not has_port_or_file():
        load.tell(protocol.MADE_WAY)


class _ReloadingWorker:
    """Serves relayed calls, and carries out the main ractor's orders to patch, unload or stop."""

    def __init__(self, settings: Settings, load: Load, signals: StopSignals) -> None:
        self._settings = settings
        self._signals = signals
        self._load, self._loaded, self._host = load, load.loaded, load.host
        self._outbox = protocol.Outbox(load.main.send)
        host = load.host
        self._in_place = (
            InPlace(load.loaded, host)
            if isinstance(host, reloader_internals.UnloadingHost)
            else None
        )
        self._kept = KeptObjects(host.kept)
        limit = settings.timeout_request
        self._app: ASGIApp = TimeLimitMiddleware(self._loaded, limit) if limit else self._loaded
        if settings.refresh:
            report = functools.partial(load.tell, protocol.PAGE_FILE)
            self._app = FileReadsMiddleware(self._app, report)
        self._calls: dict[int, RelayedCall] = {}
        self._orders: asyncio.Queue[protocol.Event] = asyncio.Queue()
        self._has_announced = False
        # What the application set as it was imported, such as a decimal context.
        self._context = contextvars.copy_context()

    async def serve(self, failure: Failure | None) -> None:
        loop, report = asyncio.get_running_loop(), self._load.report
        reporter = start_reporter(loop, locks_page_address(self._settings))
        self._outbox.put_now(protocol.HELLO, reporter, self._in_place is not None)
        _barrier.take_part()
        self._signals.call_on_signal(lambda: self._on_signal(loop))
        listener = asyncio.create_task(self._listen())
        began = time.perf_counter()
        failure = failure or await self._loaded.start(self._load.start.is_reload)
        report.startup_seconds = time.perf_counter() - began
        report.has_lifespan = self._loaded.has_lifespan
        self._report_loaded(failure, report)
        loop.call_later(_CLEAN_UP_AFTER_SECONDS, self._clean_up_after_load)
        while (order := await self._orders.get())[0] != protocol.STOP:
            if order[0] == protocol.PATCH:
                await self._patch(*order[1:])
            else:
                await self._reload(*order[1:])
        if order[1]:
            # uvicorn terminates its worker at each reload. This one is leaving in any case, so a
            # handler that exits need not cost the requests that it has.
            with contextlib.suppress(SystemExit, KeyboardInterrupt):
                await self._signals.deliver(signal.SIGTERM)
        if self._host.kept and self._in_place is None:
            self._outbox.put_now(protocol.HAS_KEPT)
        if not await self._loaded.drain(_GRACE_SECONDS):
            self._outbox.put_now(protocol.MADE_WAY)
            await self._loaded.drain(None)
        await self._shut_down()
        if order[1]:
            await self._announce_unload()
        listener.cancel()
        self._outbox.flush()

    def _on_signal(self, loop: asyncio.AbstractEventLoop) -> None:
        def report() -> None:
            if self._signals.wants_to_leave:
                self._outbox.put_now(protocol.SIGNALLED)

        if self._signals.wants_to_leave and not loop.is_closed():
            loop.call_soon_threadsafe(loop.call_later, _GROUP_SIGNAL_SECONDS, report)

    def _clean_up_after_load(self, pauses: int = 1) -> None:
        if self._calls and pauses < _MOST_CLEAN_UP_PAUSES:
            loop = asyncio.get_running_loop()
            loop.call_later(_CLEAN_UP_AFTER_SECONDS, self._clean_up_after_load, pauses + 1)
        else:
            self._load.garbage.collect_as_usual()
            reap(wait=True)

    async def _listen(self) -> None:
        while True:
            for event in await Ractor.areceive():
                kind = event[0]
                if kind == protocol.OPEN:
                    self._open(event[1], event[2])
                elif kind in (protocol.PATCH, protocol.UNLOAD, protocol.STOP):
                    self._outbox.put_now(protocol.ACKNOWLEDGED)
                    self._orders.put_nowait(event)
                elif kind == protocol.SIGNAL:
                    self._outbox.put_now(protocol.ACKNOWLEDGED)
                    await self._signals.deliver(event[1])
                elif kind == protocol.OFFER:
                    self._outbox.put_now(protocol.OFFER_ACKNOWLEDGED, event[1])
                    arguments = asyncio.get_running_loop(), event[1], event[2]
                    threading.Thread(target=self._offer, args=arguments, daemon=True).start()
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
        is_reset = self._settings.uvicorn_options["reset_contextvars"] and scope["type"] == "http"
        context = contextvars.Context() if is_reset else self._context.copy()
        call.task = asyncio.get_running_loop().create_task(call.run(self._app), context=context)
        call.task.add_done_callback(lambda _: self._calls.pop(number))

    def _offer(self, loop: asyncio.AbstractEventLoop, number: int, paths: list[str]) -> None:
        is_handled = file_watch.offer(paths, self._host)
        answer = protocol.OFFER_ANSWERED, number, is_handled
        with contextlib.suppress(RuntimeError):  # the worker has left meanwhile
            loop.call_soon_threadsafe(self._outbox.put_now, *answer)

    async def _patch(self, changed: set[str], is_read_by_ractors: bool) -> None:
        assert self._in_place is not None
        if is_read_by_ractors and descendants(_SURVEY_SECONDS):
            return self._outbox.put_now(protocol.DECLINED, "a ractor may have the old code")
        outcome = await self._in_place.patch(changed)
        if isinstance(outcome, NotPatched):
            return self._outbox.put_now(protocol.DECLINED, outcome.reason)
        return self._outbox.put_now(protocol.LOADED, outcome, None)

    async def _reload(self, changed: set[str], kept_in_checkpoint: int | None) -> None:
        in_place, reason = self._in_place, None
        assert in_place is not None
        if kept_in_checkpoint is None or self._kept.would_be_lost(kept_in_checkpoint):
            reason = await self._unload(in_place, changed) or await self._load_again(in_place)
            if reason is None:
                return
        self._outbox.put_now(protocol.DECLINED, reason)

    async def _unload(self, in_place: InPlace, changed: set[str]) -> str | None:
        """Shut the app down and unload its modules. Return the reason if that cannot be done."""
        if not await self._loaded.drain(_GRACE_SECONDS):
            return "a request is still running"
        if not await self._shut_down():
            return "the application did not shut down cleanly"
        if not self._orders.empty():
            return "it took so long that another worker has taken over"
        self._outbox.put_now(protocol.SHUT_DOWN)
        if living := descendants(_SURVEY_SECONDS):
            return f"the application left {living[0].label} running"
        plan = await in_place.plan(changed)
        if plan.doubt:
            return plan.doubt
        try:
            await in_place.unload(plan, _GRACE_SECONDS)
        except TimeoutError:
            return "an execution is still running"
        except Exception:
            logger.exception("A callback of the reloader failed")
            self._has_announced = True
            return "a callback of the reloader failed"
        self._has_announced = True
        return None

    async def _load_again(self, in_place: InPlace) -> str | None:
        """Import and start the app again. Return the reason if the result cannot be trusted."""
        loaded = self._loaded
        failure = in_place.load() or await loaded.start(True, expects_lifespan=loaded.has_lifespan)
        if failure is not None and not failure.is_certain:
            return "the load failed, and only a new process can confirm the error"
        self._has_announced = False
        self._report_loaded(failure, None)
        return None

    async def _announce_unload(self) -> None:
        if not self._has_announced:
            self._has_announced = True
            try:
                await self._host.announce_unload()
            except Exception:
                logger.exception("A callback of the reloader failed")

    async def _shut_down(self) -> bool:
        seconds = self._settings.shutdown_seconds
        try:
            async with asyncio.timeout(seconds):
                return await self._loaded.stop()
        except TimeoutError:
            logger.error("Application shutdown took more than %g s, and was cut short.", seconds)
            return False

    def _report_loaded(self, failure: Failure | None, report: object) -> None:
        self._context = contextvars.copy_context()
        if file_watch.current is not None and failure is None:
            self._outbox.put(protocol.WATCHES, file_watch.current.watched)
        if failure is None and (docs_path := self._loaded.docs_path):
            self._outbox.put(protocol.DOCS, docs_path)
        self._outbox.put_now(protocol.LOADED, failure, report)

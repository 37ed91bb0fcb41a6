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
from .._relay import transport
from .._relay.relayed_call import RelayedCall
from .._reloading.failure import Failure
from .._reloading.in_place import InPlace, NotPatched
from .._reloading.page_files import FileReadsMiddleware
from .._sockets.listeners import locks_page_address
from . import messages
from .kept_objects import KeptObjects
from .loading import Load
from .messages import Declined, FromWorker, Loaded, Notice, Order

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
    _cpython.set_default_start_method("spawn")  # as in a process that uvicorn has spawned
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
        load.tell(Notice.MADE_WAY)


class _ReloadingWorker:
    """Serves relayed calls, and carries out the main ractor's orders to patch, unload or stop."""

    def __init__(self, settings: Settings, load: Load, signals: StopSignals) -> None:
        self._settings = settings
        self._signals = signals
        self._load, self._loaded, self._host = load, load.loaded, load.host
        self._outbox = transport.Outbox[FromWorker](load.main.send)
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
            self._app = FileReadsMiddleware(
                self._app, lambda *it: load.tell(messages.PageFile(*it))
            )
        self._calls: dict[int, RelayedCall] = {}
        self._orders: asyncio.Queue[messages.Patch | messages.Unload | messages.Stop] = (
            asyncio.Queue()
        )
        self._has_announced = False
        self._is_quiet = load.start.is_quiet
        # What the application set as it was imported, such as a decimal context.
        self._context = contextvars.copy_context()

    async def serve(self, failure: Failure | None) -> None:
        reporter = start_reporter(asyncio.get_running_loop(), locks_page_address(self._settings))
        self._outbox.tell(messages.Hello(reporter, can_unload=self._in_place is not None))
        _barrier.take_part()
        self._signals.call_on_signal(functools.partial(self._on_signal, asyncio.get_running_loop()))
        # If the listener fails, the worker ends with its exception, and the main ractor logs that.
        async with asyncio.TaskGroup() as tasks:
            listener = tasks.create_task(self._listen())
            await self._start(failure)
            while not isinstance(order := await self._orders.get(), messages.Stop):
                await (
                    self._patch(order)
                    if isinstance(order, messages.Patch)
                    else self._unload_and_load(order)
                )
            await self._stop(order.is_reload)
            listener.cancel()
        self._outbox.flush()

    async def _start(self, failure: Failure | None) -> None:
        report, began = self._load.report, time.perf_counter()
        failure = failure or await self._loaded.start(self._load.start.is_reload, self._is_quiet)
        report.startup_seconds = time.perf_counter() - began
        report.has_lifespan = self._loaded.has_lifespan
        self._report_loaded(Loaded(failure, report))
        asyncio.get_running_loop().call_later(_CLEAN_UP_AFTER_SECONDS, self._clean_up_after_load)

    async def _stop(self, is_reload: bool) -> None:
        if is_reload:
            # uvicorn terminates its worker at each reload. This one is leaving in any case, so a
            # handler that exits need not cost the requests that it has.
            with contextlib.suppress(SystemExit, KeyboardInterrupt):
                await self._signals.deliver(signal.SIGTERM)
        if self._host.kept and self._in_place is None:
            self._outbox.tell(Notice.USES_KEEP)
        if not await self._loaded.drain(_GRACE_SECONDS):
            self._outbox.tell(Notice.MADE_WAY)
            await self._loaded.drain(None)
        await self._loaded.stop(self._settings.shutdown_seconds, is_quiet=is_reload)
        if is_reload:
            await self._announce_unload()

    def _on_signal(self, loop: asyncio.AbstractEventLoop) -> None:
        def report() -> None:
            if self._signals.wants_to_leave:
                self._outbox.tell(Notice.SIGNALLED)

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
            for item in await Ractor.areceive():
                if type(item) is not tuple:
                    await self._take_order(item)
                elif item[0] == transport.OPEN:
                    self._open(item[1], item[2])
                elif (call := self._calls.get(item[1])) is None:
                    continue
                elif item[0] == transport.MESSAGE:
                    call.deliver(item[2])
                elif item[0] == transport.TAKEN:
                    call.note_taken(item[2])
                else:
                    call.abandon()

    async def _take_order(self, order: Order) -> None:
        self._outbox.tell(Notice.ACKNOWLEDGED)
        match order:
            case messages.Patch() | messages.Unload() | messages.Stop():
                self._orders.put_nowait(order)
            case messages.Signal(number):
                await self._signals.deliver(number)
            case messages.Offer():
                arguments = asyncio.get_running_loop(), order
                threading.Thread(target=self._offer, args=arguments, daemon=True).start()

    def _open(self, number: int, scope: dict[str, object]) -> None:
        call = self._calls[number] = RelayedCall(number, scope, self._outbox)
        is_reset = self._settings.uvicorn_options["reset_contextvars"] and scope["type"] == "http"
        context = contextvars.Context() if is_reset else self._context.copy()
        call.task = asyncio.get_running_loop().create_task(call.run(self._app), context=context)
        call.task.add_done_callback(lambda _: self._calls.pop(number))

    def _offer(self, loop: asyncio.AbstractEventLoop, offer: messages.Offer) -> None:
        answer = messages.OfferAnswered(offer.number, file_watch.offer(offer.paths, self._host))
        with contextlib.suppress(RuntimeError):  # the worker has left meanwhile
            loop.call_soon_threadsafe(self._outbox.tell, answer)

    async def _patch(self, order: messages.Patch) -> None:
        assert self._in_place is not None
        if order.is_read_by_ractors and descendants(_SURVEY_SECONDS):
            return self._outbox.tell(Declined("a ractor may have the old code"))
        outcome = await self._in_place.patch(order.changed)
        if isinstance(outcome, NotPatched):
            return self._outbox.tell(Declined(outcome.reason))
        return self._outbox.tell(Loaded(outcome))

    async def _unload_and_load(self, order: messages.Unload) -> None:
        in_place, kept, reason = self._in_place, order.kept_in_checkpoint, None
        assert in_place is not None
        if kept is None or self._kept.would_be_lost(kept):
            reason = await self._unload(in_place, order.changed) or await self._load_again(in_place)
            if reason is None:
                return
        self._outbox.tell(Declined(reason))

    async def _unload(self, in_place: InPlace, changed: set[str]) -> str | None:
        """Shut the app down and unload its modules. Return the reason if that cannot be done."""
        if not await self._loaded.drain(_GRACE_SECONDS):
            return "a request is still running"
        if not await self._loaded.stop(self._settings.shutdown_seconds, is_quiet=True):
            return "the application did not shut down cleanly"
        if not self._orders.empty():
            return "it took so long that another worker has taken over"
        self._outbox.tell(messages.ShutDown())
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
        loaded, had_lifespan = self._loaded, self._loaded.has_lifespan
        failure = in_place.load() or await loaded.start(is_reload=True, is_quiet=self._is_quiet)
        # uvicorn takes an app that raises before its startup for one that has no lifespan.
        has_lost_lifespan = failure is None and had_lifespan and not loaded.has_lifespan
        if has_lost_lifespan or (failure is not None and not failure.is_certain):
            return "the load failed, and only a new process can confirm the error"
        self._has_announced = False
        self._report_loaded(Loaded(failure))
        return None

    async def _announce_unload(self) -> None:
        if not self._has_announced:
            self._has_announced = True
            try:
                await self._host.announce_unload()
            except Exception:
                logger.exception("A callback of the reloader failed")

    def _report_loaded(self, loaded: Loaded) -> None:
        self._context = contextvars.copy_context()
        if loaded.failure is None:
            self._is_quiet = True
            if file_watch.current is not None:
                self._outbox.tell(file_watch.current.watched)
            if docs_path := self._loaded.docs_path:
                self._outbox.tell(messages.Docs(docs_path))
        self._outbox.tell(loaded)

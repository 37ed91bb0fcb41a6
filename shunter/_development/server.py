"""The main ractor: uvicorn's server, in front of the pool."""

import asyncio
import contextlib
import logging
import signal
import socket
from collections.abc import Callable
from typing import Any

import uvicorn
from starlette.types import ASGIApp, Receive, Scope, Send

from ractor_core import Template

from .. import _uvicorn
from .._barrier import Coordinator
from .._config.settings import Settings
from .._errors import StartupError
from .._libraries import reloader_internals
from .._middleware.debug_link import announce_locks_page
from .._middleware.own_paths import with_own_paths
from .._middleware.plain_reply import send_plain_reply
from .._relay.access_log import is_for_main_to_log, is_left_to_a_worker
from .._relay.relay import AppReturned, BrokenOff
from .._reloading.error_page import set_debug_token
from .._sockets.joined_writes import join_writes
from .._sockets.listeners import announce, base_url, listeners, start_listening
from .._system.descriptors import is_reserved
from .._system.signals import handle_signals
from .._system.tasks import start_task
from .pool import ReloadingPool

logger = logging.getLogger("uvicorn.error")

_CTRL_C_SECONDS = 0.2
_RETRY_SECONDS = 1


def _is_not_logged_yet(record: logging.LogRecord) -> bool:
    """Filter out `BrokenOff`, whose cause is in the log already."""
    return not (record.exc_info and record.exc_info[0] is BrokenOff)


def serve(settings: Settings, template: Template) -> int:
    front = _FrontServer(settings, template)
    config = settings.uvicorn_config(
        front.app, factory=False, interface="asgi3", lifespan="off", limit_max_requests=None
    )
    _uvicorn.access_logger.addFilter(is_for_main_to_log)
    logger.addFilter(is_for_main_to_log)
    logger.addFilter(_is_not_logged_yet)
    logging.getLogger("watchfiles").setLevel(logging.WARNING)  # it logs every event
    set_debug_token(settings.debug_token)
    reloader_internals.warn_if_untested(logger)
    with (
        listeners(config) as sockets,
        Coordinator() as coordinator,
        asyncio.Runner(loop_factory=_uvicorn.loop_factory(config)) as runner,
    ):
        start_listening(sockets, config)
        runner.run(front.serve(config, sockets, coordinator))
    return 0


class _FrontServer:
    """Runs uvicorn in front of the pool, and handles signals and shutdown."""

    def __init__(self, settings: Settings, template: Template) -> None:
        self._settings = settings
        self._template = template
        self._inner: ASGIApp
        self._stopping = asyncio.Event()
        self._hurry = asyncio.Event()
        self._forced = asyncio.Event()
        self._stop_signal = signal.SIGTERM
        self._has_refused = False

    async def app(self, scope: Scope, receive: Receive, send: Send) -> str | None:
        is_left_to_a_worker.set(False)  # uvicorn may reuse the context of an earlier request
        try:
            await self._inner(scope, receive, send)
        except AppReturned as result:
            return str(result)
        except asyncio.CancelledError:
            if not self._stopping.is_set():
                raise
            is_left_to_a_worker.set(False)
            with contextlib.suppress(RuntimeError):  # its response has begun, or it is a WebSocket
                await send_plain_reply(send, 503, "The server is stopping.")
        return None

    async def serve(
        self, config: uvicorn.Config, sockets: list[socket.socket], coordinator: Coordinator
    ) -> None:
        settings = self._settings
        server = _uvicorn.ServerWithoutSignals(config)
        url = base_url(sockets, config)
        pool = ReloadingPool(settings, self._template, coordinator, server.hang_up, url)
        pool.gate.open(pool)
        await asyncio.sleep(0.001)  # so that the workers import while we do
        try:
            _uvicorn.load(config)
        except StartupError:
            await pool.stop()
            raise
        join_writes(config)
        server.refuse_connections(self._is_one_too_many)
        server.number_connections()
        self._inner = with_own_paths(
            pool.gate, settings, pool.reports, lambda: not (server.should_exit or pool.gate.failure)
        )
        self._handle_signals(pool)
        announce(sockets, config)
        self._inner = announce_locks_page(self._inner, sockets, url, settings.debug_path)
        delay = settings.uvicorn_options["reload_delay"]
        watcher = start_task(_watch(pool, delay))
        serving = asyncio.create_task(server.serve(sockets))
        try:
            await _first(serving, self._stopping)
            server.should_exit = True
            watcher.cancel()
            signalling = start_task(pool.signal_workers(self._stop_signal))
            await asyncio.sleep(0)
            pool.gate.end_streams()
            if not pool.gate.is_holding:  # else requests wait for a load that may never end
                await _first(serving, self._hurry)
            await asyncio.wait([serving], timeout=_CTRL_C_SECONDS)
            signalling.cancel()
            server.cancel_requests()
        finally:
            stopping = start_task(pool.stop())
            await _first(stopping, self._forced)
            stopping.cancel()
        if serving.done():
            serving.result()

    def _is_one_too_many(self, descriptor: int) -> bool:
        """Whether to refuse a connection, to keep enough descriptors free for starting a worker."""
        is_refused = is_reserved(descriptor)
        if is_refused and not self._has_refused:
            self._has_refused = True
            logger.warning("Too many open files: connections are refused until some have closed.")
        return is_refused

    def _handle_signals(self, pool: ReloadingPool) -> None:
        def interrupt() -> None:
            (self._forced if self._hurry.is_set() else self._hurry).set()
            self._stop_signal = signal.SIGINT
            self._stopping.set()

        def hang_up() -> None:
            self._hurry.set()
            self._stopping.set()

        handlers: dict[int, Callable[[], None]] = {
            signal.SIGINT: interrupt,
            signal.SIGTERM: self._stopping.set,
            signal.SIGHUP: lambda: pool.gate.demand_reload("SIGHUP was received"),
        }
        handle_signals(handlers, hang_up, pool.reports)


async def _watch(pool: ReloadingPool, delay: float) -> None:
    """Reload as files change, and go on doing so after the system has run out of something."""
    while True:
        try:
            return await pool.gate.watch(delay, pool.files.folders)
        except OSError as error:
            logger.warning("Cannot check the files for changes: %s. Trying again.", error)
            await asyncio.sleep(_RETRY_SECONDS)


async def _first(task: asyncio.Task[None], event: asyncio.Event) -> None:
    waiter = asyncio.create_task(event.wait())
    either: list[asyncio.Task[Any]] = [task, waiter]
    await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
    waiter.cancel()

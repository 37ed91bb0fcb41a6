"""The life of a worker ractor: start the app, serve, drain, shut the app down."""

import asyncio
import contextlib
import logging
import os
import signal
import socket
import threading
import time
from dataclasses import dataclass
from typing import Any

import uvicorn
from starlette.types import ASGIApp

from ractor_core import Port, Ractor

from .. import _barrier, _cpython, _locks, _process, _uvicorn
from .._app.importing import announce_app
from .._app.loop import ImportLoop, is_about_the_loop
from .._app.starting import Lifespan, load_app
from .._config.settings import Settings
from .._middleware.executions import ExecutorMiddleware
from .._middleware.fresh_context import FreshContextMiddleware
from .._middleware.own_paths import with_own_paths
from .._middleware.time_limit import TimeLimitMiddleware
from .._sockets.joined_writes import join_writes
from .._sockets.listeners import locks_page_address
from .acceptor import Acceptor
from .drain import Drainer
from .drain_middleware import DrainMiddleware
from .fair_share import FairShare
from .importing import Import
from .keep_alive import KeepAliveTimers
from .messages import (
    Accept,
    Drain,
    Drained,
    Failed,
    Finished,
    Hello,
    Imported,
    Ready,
    ReplacementWanted,
    ReportsWanted,
    Signalled,
)
from .recycling import Limits
from .scoreboard import Scoreboard
from .snapshot import Snapshot
from .startup import describe_failure

logger = logging.getLogger("uvicorn.error")

# The main process passes these on, for the app's own handlers.
USER_SIGNALS = (signal.SIGUSR1, signal.SIGUSR2)
_TICK_SECONDS = 0.1  # What Connections.tick() expects.
_HEARTBEAT_SECONDS = 0.25


@dataclass(frozen=True)
class SharedResources:
    """What all the workers of a server have in common."""

    settings: Settings
    listeners: list[socket.socket]
    scoreboard: Scoreboard
    barriers: Any


def work(
    settings: Settings,
    events: Port,
    barriers: Port,
    snapshot: Snapshot | None,
    shares: bool,
    import_loop: ImportLoop,
) -> None:
    _process.executor.interlock = None
    for number in USER_SIGNALS:  # which must not end a worker whose app has no handler for them
        signal.signal(number, lambda *_: None)
    importing = Import(settings, events, barriers, snapshot)
    try:
        config, loop = importing.run(shares, import_loop)
    except BaseException as error:
        message = describe_failure(error, f"Error loading ASGI app {settings.app}.")
        importing.events.send(Failed(message, is_about_the_loop(error)))
        return
    # Receive the sockets only after the import. A checkpoint that had them would keep them open
    # after the workers have exited.
    resources, slot = Ractor.receive()
    _barrier.take_part()
    with asyncio.Runner(loop_factory=lambda: loop) as runner:
        worker = _ProductionWorker(resources, slot, importing, config, runner.get_loop())
        runner.run(worker.run())
    # A ractor would exit as this function returns. Apps expect what an interpreter does, which is
    # to wait for their threads.
    if worker.has_started:
        importing.signals.call_displaced_handler()
        _cpython.wait_for_threads()


class _ProductionWorker:
    def __init__(
        self,
        resources: SharedResources,
        slot: int,
        importing: Import,
        config: uvicorn.Config,
        loop: asyncio.AbstractEventLoop,
    ) -> None:
        self.has_started = False
        self._resources = resources
        self._settings = resources.settings
        self._slot = slot
        self._importing = importing
        self._events = importing.events
        self._config = config
        self._share = FairShare(resources.scoreboard, slot)
        self._connections = _uvicorn.Connections(config, self._share)
        self._keep_alive = KeepAliveTimers()
        self._ticks = 0
        self._orders = Port()
        self._events.send(Hello(_locks.start_reporter(loop, locks_page_address(self._settings))))

    async def run(self) -> None:
        self._events.send(Imported(self._orders))
        logger.info("Started server process [%d]", os.getpid())
        name = self._settings.app
        heading = f"Error loading ASGI app {name}."
        try:
            announce_app(name)
            load_app(self._config, name)
            await _process.reloader.aprepare()
            _uvicorn.wrap_loaded_app(self._config, self._wrap)
            heading, lifespan = "Application startup failed.", Lifespan(self._config)
            await lifespan.start()
        except BaseException as error:
            self._events.send(Failed(describe_failure(error, heading)))
            return

        self.has_started = True
        self._importing.send_snapshot()
        join_writes(self._config)
        make_protocol = self._connections.protocol_factory(lifespan, self._keep_alive.stand_in_for)
        self._acceptor = Acceptor(
            self._resources.listeners, make_protocol, self._config.ssl, self._share
        )
        self._drainer = Drainer(self._connections, self._acceptor, self._draining_app)
        await self._connections.tick(0)
        threading.Thread(
            target=self._send_heartbeats, name="shunter-heartbeat", daemon=True
        ).start()
        async with asyncio.TaskGroup() as group:
            background_tasks = [
                group.create_task(self._follow_orders()),
                group.create_task(self._tick()),
            ]
            self._events.send(Ready())
            await self._drainer.drain_when_ordered()
            self._events.send(Drained())
            await lifespan.stop()
            for task in background_tasks:
                task.cancel()
        logger.info("Finished server process [%d]", os.getpid())
        self._events.send(Finished())

    def _wrap(self, app: ASGIApp) -> ASGIApp:
        settings = self._settings
        app = ExecutorMiddleware(app)
        if settings.timeout_request:
            app = TimeLimitMiddleware(app, settings.timeout_request)
        # A worker that only makes way for its successor must not put the server out of service.
        app = with_own_paths(
            app, settings, self._collect_reports, lambda: not self._drainer.server_is_stopping
        )
        app = self._draining_app = DrainMiddleware(app)
        is_ours_to_do = "reset_contextvars" not in _uvicorn.CONFIG_DEFAULTS
        if settings.uvicorn_options["reset_contextvars"] and is_ours_to_do:
            app = FreshContextMiddleware(app)
        return app

    async def _follow_orders(self) -> None:
        while True:
            match await self._orders.areceive():
                case Accept():
                    self._acceptor.start()
                case Drain() as drain:
                    if drain.signal is not None:
                        self._events.send(Signalled())
                        await self._importing.signals.deliver(drain.signal)
                    self._drainer.order(drain)

    async def _tick(self) -> None:
        limits = Limits(self._settings)
        reason, is_signalled = None, False
        while True:
            await asyncio.sleep(_TICK_SECONDS)
            self._ticks += 1
            self._keep_alive.fire_those_due()
            if self._ticks % 10 == 0:
                self._share.forget_old()
            await self._connections.tick(self._ticks)
            if reason is None and (reason := limits.exceeded(self._connections.total_requests)):
                self._events.send(ReplacementWanted(reason))
            if not is_signalled and (is_signalled := self._importing.signals.wants_to_leave):
                self._events.send(Signalled())

    def _send_heartbeats(self) -> None:
        """Publish a number that changes while the event loop makes progress.

        Replies count as progress too, because an overloaded loop can take seconds for one turn.
        """
        excused = 0
        while True:
            # A barrier's block, such as a schema change, may block the loop and must not be killed.
            excused += _barrier.is_standing_still()
            heartbeat = self._ticks + self._connections.total_requests + excused
            self._resources.scoreboard.set_heartbeat(self._slot, heartbeat)
            time.sleep(_HEARTBEAT_SECONDS)

    async def _collect_reports(self) -> list[_locks.WorkerReport]:
        with contextlib.closing(Port()) as reply:
            self._events.send(ReportsWanted(reply))
            reports: list[_locks.WorkerReport] = await reply.areceive()
            return reports

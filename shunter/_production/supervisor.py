"""The main process: it owns the sockets, and turns signals into orders for the pool."""

import asyncio
import contextlib
import functools
import logging
import math
import os
import signal
from collections.abc import Callable

import uvicorn

from ractor_core import RactorError, Template
from ractor_core._internal_api import worker_template

from .._barrier import Coordinator
from .._config.settings import Settings
from .._errors import StartupError
from .._sockets.listeners import announce, listeners, start_listening
from .._system.signals import handle_signals
from .messages import Drain
from .pool import ProductionPool
from .scoreboard import Scoreboard
from .worker import USER_SIGNALS, SharedResources
from .worker_handle import WorkerProcess

logger = logging.getLogger("uvicorn.error")

_CTRL_C = Drain(lame_duck=0, idle=0, timeout=0.2, last=True, signal=signal.SIGINT)
_AT_ONCE = _CTRL_C._replace(signal=signal.SIGTERM)
# When the whole server stops, an idle client has no successor to be sent to: only one that is
# about to send is worth waiting for.
_IDLE_SECONDS_AT_STOP = 1


def serve(settings: Settings, template: Template) -> int:
    config = settings.uvicorn_config(settings.app)
    with (
        listeners(config) as sockets,
        contextlib.closing(Scoreboard.create()) as scoreboard,
        Coordinator() as barriers,
    ):
        resources = SharedResources(settings, sockets, scoreboard, barriers.port)
        asyncio.run(_run(resources, template, config, barriers))
    return 0


async def _run(
    resources: SharedResources, template: Template, config: uvicorn.Config, barriers: Coordinator
) -> None:
    try:
        async with asyncio.TaskGroup() as tasks:
            failure = await _Supervisor(resources, template, config, barriers, tasks).run()
    except* RactorError as errors:
        failure = StartupError(f"Cannot run workers any more: {errors.exceptions[0]}")
    if failure:
        raise failure


class _Supervisor:
    def __init__(
        self,
        resources: SharedResources,
        template: Template,
        config: uvicorn.Config,
        barriers: Coordinator,
        tasks: asyncio.TaskGroup,
    ) -> None:
        self._sockets = resources.listeners
        self._config = config
        self._tasks = tasks
        graceful = config.timeout_graceful_shutdown
        timeout = math.inf if graceful is None else graceful
        lame_duck = resources.settings.uvicorn_options["timeout_lame_duck"]
        self._shutdown = Drain(lame_duck, _IDLE_SECONDS_AT_STOP, timeout, True, signal.SIGTERM)
        # Clients already expect an idle connection to close after the keep-alive timeout.
        retirement = Drain(0, max(config.timeout_keep_alive, 1), timeout, signal=signal.SIGTERM)
        self._pool = ProductionPool(
            resources, barriers, retirement, tasks, self._on_worker_signalled
        )
        self._has_one_worker = resources.settings.workers == 1
        self._started = asyncio.Event()
        self._stop_order: Drain | None = None
        self._restarting: asyncio.Task[None] | None = None
        self._serving = tasks.create_task(self._serve(template))

    async def run(self) -> StartupError | None:
        self._handle_signals()
        await asyncio.wait([self._serving])
        if is_unasked := self._stop_order is None:
            self._stop(_AT_ONCE)
        await self._pool.close()
        if not self._serving.cancelled():
            return self._serving.result()
        if is_unasked:
            return StartupError("The server's main task was cancelled, though no signal had come.")
        logger.info("Stopping parent process [%d]", os.getpid())
        return None

    async def _serve(self, template: Template) -> StartupError | None:
        logger.info("Started parent process [%d]", os.getpid())
        try:
            # The port opens once all workers are ready, or the first would keep every early client.
            await self._pool.start_generation(template, initial_workers=self._pool.size)
            start_listening(self._sockets, self._config)
        except StartupError as failure:
            self._stop(_AT_ONCE)
            return failure
        announce(self._sockets, self._config)
        self._started.set()
        await self._pool.keep()
        return None

    def _handle_signals(self) -> None:
        handlers: dict[int, Callable[[], None]] = {
            signal.SIGINT: self._on_interrupt,
            signal.SIGTERM: self._on_terminate,
            signal.SIGHUP: self._on_restart,
            signal.SIGTTIN: lambda: self._resize(+1),
            signal.SIGTTOU: lambda: self._resize(-1),
        }
        handlers |= {it: functools.partial(self._pool.send_signal, it) for it in USER_SIGNALS}
        handle_signals(handlers, self._on_hang_up, self._pool.reports)

    def _on_interrupt(self) -> None:
        if self._stop_order in (_CTRL_C, _AT_ONCE):
            self._pool.kill()
        else:
            logger.info("Shutting down (press CTRL+C again to force quit)")
            self._stop(_CTRL_C)

    def _on_terminate(self) -> None:
        if self._stop_order is None:
            logger.info("Received SIGTERM, draining.")
            self._stop_gracefully()

    def _on_hang_up(self) -> None:
        if self._stop_order is None:
            logger.info("The terminal has closed. Shutting down.")
            self._stop(_AT_ONCE)

    def _on_worker_signalled(self, worker: WorkerProcess) -> None:
        """Without --workers uvicorn is one process, so an app can stop it by signalling itself."""
        if not self._has_one_worker or self._pool.size > 1:
            worker.ask_for_successor("got a signal to stop")
        elif self._stop_order is None:
            logger.info("The only worker got a signal to stop, draining.")
            self._stop_gracefully()

    def _stop_gracefully(self) -> None:
        self._stop(self._shutdown if self._started.is_set() else _AT_ONCE)

    def _stop(self, order: Drain) -> None:
        self._stop_order = order
        for task in (self._serving, self._restarting):
            if task and task is not asyncio.current_task():
                task.cancel()
        # The workers' copies must be the last, for they empty the backlog before they close.
        for listener in self._sockets:
            listener.close()
        self._pool.drain(order)

    def _on_restart(self) -> None:
        if self._stop_order is None:
            logger.info("Received SIGHUP, restarting the workers.")
            # An earlier attempt has stale code at best, and may hang in it.
            if self._restarting:
                self._restarting.cancel()
            self._restarting = self._tasks.create_task(self._restart())

    async def _restart(self) -> None:
        await self._started.wait()
        try:
            await self._pool.start_generation(worker_template(), initial_workers=1)
        except StartupError as failure:
            logger.error("The restart failed, so the old workers keep serving. %s", failure)
        else:
            await self._pool.until_renewed()
            logger.info("Restart complete.")

    def _resize(self, change: int) -> None:
        if self._pool.size + change < 1:
            logger.info("The last worker cannot be removed.")
        else:
            self._pool.size += change
            logger.info("Resizing the pool to %d worker(s).", self._pool.size)

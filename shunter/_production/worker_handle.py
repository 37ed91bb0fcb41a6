"""One worker, as the main process sees it."""

import asyncio
import contextlib
import enum
import logging
import math
import os
import time
import traceback
from typing import Any

from ractor_core import ClosedError, Port, Ractor, RemoteError

from .. import _locks
from .._app.stop_signals import BLOCKED_SECONDS
from .._checkpoints.sharing import NoMoreShared, Shared
from .generation import Generation
from .importing import report_to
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
    Signalled,
)
from .snapshot import Snapshot
from .worker import SharedResources, work

logger = logging.getLogger("uvicorn.error")

# How long a worker that is told to leave may take to finish starting, so as to shut down properly.
_SECONDS_TO_FINISH_STARTING = 3
# For the app's threads and exit handlers, where there is no graceful timeout.
_SECONDS_TO_EXIT = 30
# Added to each deadline that a worker keeps by itself, for the news to get here.
_SECONDS_OF_SLACK = 0.2
_RETRY_SECONDS = 1


class Stage(enum.Enum):
    STARTING = enum.auto()
    READY = enum.auto()
    SERVING = enum.auto()
    LEAVING = enum.auto()
    ENDED = enum.auto()


class WorkerProcess:
    def __init__(
        self, generation: Generation, resources: SharedResources, slot: int, shares: bool
    ) -> None:
        self.generation = generation
        self.slot = slot
        self.stage = Stage.STARTING
        # If this is true, the worker serves only until a successor is ready.
        self.needs_replacement = False
        self.ready_at: float | None = None
        # Why it ended, if it was not told to.
        self.failure: str | None = None
        self.failed_over_the_loop = False
        self.returncode: int | None = None
        self.died_with_clients = False
        self.has_served = False
        self.has_finished = False
        self._scoreboard = resources.scoreboard
        self._scoreboard.add_slot(slot)
        self._events = Port()
        # True for as long as it may leave another checkpoint for its peers.
        self.is_sharing = shares
        task: tuple[Any, ...] = (report_to, self._events, generation.snapshot)
        if not generation.is_checkpoint:
            settings, barriers = resources.settings, resources.barriers
            task = (work, settings, self._events, barriers, generation.snapshot, shares)
            task += (generation.import_loop,)
        self._ractor = Ractor(*task, name="worker", template=generation.template)
        with contextlib.suppress(ClosedError):
            self._ractor.send((resources, slot))
        self._import_reports = _locks.ImportReports()
        self._reporter: Port | None = None
        self._orders: Port | None = None
        self._kill_at = math.inf
        self._signal_timer: asyncio.TimerHandle | None = None
        self._killed = self._shutting_app_down = False

    @property
    def pid(self) -> int:
        """The worker's pid, or 0 if it is not forked yet or no descriptor is free to ask with."""
        with contextlib.suppress(OSError):
            return self._ractor.pid or 0
        return 0

    @property
    def heartbeat(self) -> int:
        return self._scoreboard.heartbeat(self.slot)

    def accept(self) -> None:
        self.stage, self.has_served = Stage.SERVING, True
        # Its peers must leave it a share of the very first connections.
        self._scoreboard.set_connections(self.slot, 0)
        self._order(Accept())

    def drain(self, order: Drain) -> None:
        if self.stage is Stage.ENDED:
            return
        if self._orders is None:
            self.kill()
            return
        seconds = order.lame_duck + order.timeout + order.unwind + _SECONDS_OF_SLACK
        if self.ready_at is None:
            seconds = min(seconds, _SECONDS_TO_FINISH_STARTING)
        self._kill_at = min(self._kill_at, time.monotonic() + seconds)
        self.stage = Stage.LEAVING
        self._order(order)
        if order.signal is not None and self._signal_timer is None:
            loop = asyncio.get_running_loop()
            self._signal_timer = loop.call_later(BLOCKED_SECONDS, self.send_signal, order.signal)

    def send_signal(self, number: int) -> None:
        """Send a signal to the process, unless it is too young to have set its handlers."""
        if self._orders is not None and self.stage is not Stage.ENDED and (pid := self.pid):
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, number)

    def ask_for_successor(self, reason: str) -> None:
        if self.stage in (Stage.READY, Stage.SERVING) and not self.needs_replacement:
            logger.info("Worker %d %s. Starting its successor.", self.pid, reason)
            self.needs_replacement = True

    def kill(self) -> None:
        if self.stage is not Stage.ENDED:
            self.stage, self._killed = Stage.LEAVING, True
            self._kill_at = math.inf
            self._ractor.kill()

    def kill_if_overdue(self) -> None:
        """Kill the worker if its deadline has passed.

        As in uvicorn, the time limit is for requests, so lifespan shutdown is not cut short.
        """
        if time.monotonic() >= self._kill_at and not self._shutting_app_down:
            logger.warning("Worker %d has not stopped in time. Killing it.", self.pid)
            self.kill()

    async def report(self) -> _locks.WorkerReport:
        if self._reporter is None:
            return await self._import_reports.ask(self.pid)
        return await _locks.ask(self._reporter, self.pid)

    async def next_event(self) -> object:
        """Wait for the worker to say something or to end, and take note of it."""
        try:
            source, event = await Ractor.aselect(self._events, self._ractor)
        except RemoteError as error:
            self._note_end(error)
            return None
        except OSError as error:  # waiting for a ractor takes a descriptor
            logger.error("Cannot wait for a worker: %s. Trying again.", error)
            await asyncio.sleep(_RETRY_SECONDS)
            return None
        if source is self._ractor:
            self._note_end(None)
        else:
            self._note(event)
        return event

    def _note(self, event: object) -> None:
        match event:
            case Hello(reporter):
                self._reporter = reporter
            case _locks.WorkerReport():
                self._import_reports.deliver(event)
            case Shared() if self.stage is Stage.STARTING:
                self.generation.share(event)
            case Snapshot():
                self.generation.keep(event)
            case NoMoreShared(obstacle):
                self.is_sharing = False
                if obstacle is not None:
                    logger.info("The workers share no more of the import, as %s.", obstacle)
            case Imported(orders):
                self._orders = orders
            case Ready():
                self.ready_at = time.monotonic()
                if self.stage is Stage.STARTING:
                    self.stage = Stage.READY
            case Failed() if self.stage is Stage.STARTING:
                self.failure, self.failed_over_the_loop = event
                self._kill_at = time.monotonic() + _SECONDS_TO_FINISH_STARTING
            case ReplacementWanted(reason):
                self.ask_for_successor(reason)
            case Signalled() if self._signal_timer is not None:
                self._signal_timer.cancel()
            case Drained():
                self._shutting_app_down = True
            case Finished():
                self._shutting_app_down, self.has_finished = False, True
                if self._kill_at == math.inf:
                    self._kill_at = time.monotonic() + _SECONDS_TO_EXIT
                self._kill_at = max(self._kill_at, time.monotonic() + _SECONDS_OF_SLACK)

    def _note_end(self, error: RemoteError | None) -> None:
        self._events.close()
        self.is_sharing = False
        self.died_with_clients = self._scoreboard.has_connections(self.slot)
        self._scoreboard.stop_accepting(self.slot)
        # The app's own signal handler may have called sys.exit().
        has_obeyed = self.stage is Stage.LEAVING and error is not None and error.returncode == 0
        if error and not (self._killed or has_obeyed) and self.failure is None:
            self.returncode = error.returncode
            self.failure = f"Worker {self.pid} died: {error}" if self.pid else f"The {error}"
            if error.__cause__:
                self.failure += "\n" + "".join(traceback.format_exception(error.__cause__)).rstrip()
        self.stage = Stage.ENDED

    def _order(self, order: Accept | Drain) -> None:
        assert self._orders is not None
        with contextlib.suppress(ClosedError):
            self._orders.send(order)

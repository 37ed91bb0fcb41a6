"""The main ractor's handle on one worker: its orders, its answers and its relayed calls."""

import asyncio
import contextlib
import itertools
import logging
import os
from collections.abc import Callable
from typing import Any

from starlette.types import Receive, Scope, Send

from ractor_core import ClosedError, Port, Ractor, RactorError, RemoteError

from .._app.stop_signals import BLOCKED_SECONDS
from .._locks import ImportReports, WorkerReport, ask
from .._system.waiting import is_set_within
from . import protocol
from .chain import Checkpoint
from .relay import Relay

# An event that the handle itself creates when the worker's process ends. The second item says how.
ENDED = -1

logger = logging.getLogger("uvicorn.error")

_CRASH_TEXT = "The worker that had this request ended unexpectedly. See the server's log."
_ANSWERS = (
    protocol.CAUGHT_UP, protocol.USES_KEEP, protocol.LOADED, protocol.SHUT_DOWN, protocol.DECLINED,
)  # fmt: skip
_MOST_READ_AT_ONCE = 1000
_RETRY_SECONDS = 0.1
# An application that takes longer to handle a change gets a reload instead.
_OFFER_SECONDS = 10.0
_numbers = itertools.count()


class WorkerHandle:
    def __init__(
        self,
        checkpoint: Checkpoint,
        start: Callable[[Port], Ractor],
        on_event: Callable[["WorkerHandle", protocol.Event], None],
    ) -> None:
        """Start the worker. `on_event` gets ENDED, and each event that is not an answer or a
        call's.
        """
        self.checkpoint = checkpoint
        self._port: Port | None = None
        self._ractor: Ractor | None = None
        # A worker that cannot be started ends at once, like one that could not be forked.
        self._why_not_started = ""
        try:
            self._port = Port()
            self._ractor = start(self._port)
        except OSError as error:
            self._why_not_started = f"it could not start: {error}"
        self._outbox = protocol.Outbox(self._ractor.send if self._ractor else lambda events: None)
        self._on_event = on_event
        self._reporter: Port | None = None
        self._import_reports = ImportReports()
        self._was_killed = False
        self._acknowledged = asyncio.Event()
        self._answers: asyncio.Queue[protocol.Event] = asyncio.Queue()
        self._offers: dict[int, asyncio.Queue[protocol.Event]] = {}
        self.relays: dict[int, Relay] = {}
        self.requests = 0
        self.generation = 0
        # False while it loads, and if that failed.
        self.is_ready = False
        self.has_answered = False
        # Whether a signal that we did not send has ended it.
        self.has_crashed = False
        self.can_unload = False
        self.read_by_ractors: set[str] = set()
        self.made_way = asyncio.Event()
        self.ended = asyncio.Event()
        self._reader = asyncio.create_task(self._read())
        self._exit_task = asyncio.create_task(self._await_end())

    async def serve(self, scope: Scope, receive: Receive, send: Send) -> bool:
        """Relay a request to the worker. Return False if another worker has to answer it."""
        number = next(_numbers)
        relay = self.relays[number] = Relay(number, scope, receive, self._outbox)
        self.requests += 1
        try:
            await relay.run(send)
        finally:
            del self.relays[number]
        self.has_answered |= not self.ended.is_set()
        return not relay.is_handed_back

    @property
    def pid(self) -> int | None:
        """The process id, or None if there is no process or no descriptor is free to ask with."""
        with contextlib.suppress(OSError):
            return self._ractor.pid if self._ractor else None
        return None

    @property
    def is_suspect(self) -> bool:
        """Whether it has crashed at its first request, which may be the fault of its checkpoint."""
        return self.has_crashed and self.requests > 0 and not self.has_answered

    def start(self, start: protocol.Start) -> None:
        self.generation = start.generation
        self.tell(protocol.START, start)

    def tell(self, *event: Any) -> None:
        self._outbox.put_now(*event)

    def kill(self) -> None:
        self._was_killed = True
        if self._ractor is not None:
            self._ractor.kill()

    async def order(self, *event: Any, patience: float) -> bool:
        """Send a PATCH, an UNLOAD or a STOP, and return whether it is acknowledged in time."""
        self.is_ready = False
        self._acknowledged.clear()
        self._outbox.put_now(*event)
        return await is_set_within(self._acknowledged, patience)

    async def send_signal(self, number: int) -> None:
        """Have the worker raise a signal, or send it the signal itself if its loop is blocked."""
        self._acknowledged.clear()
        self.tell(protocol.SIGNAL, number)
        has_heard = await is_set_within(self._acknowledged, BLOCKED_SECONDS)
        if not (has_heard or self.ended.is_set()) and (pid := self.pid):
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, number)

    async def offer_changes(self, paths: list[str], patience: float) -> bool:
        """Return whether the application has handled these changes, so that it needs no reload.
        The worker's loop has `patience` seconds to hear of them."""
        number = next(_numbers)
        answers = self._offers[number] = asyncio.Queue()
        self.tell(protocol.OFFER, number, paths)
        try:
            await asyncio.wait_for(answers.get(), patience)
            return bool((await asyncio.wait_for(answers.get(), _OFFER_SECONDS))[2])
        except TimeoutError:
            return False
        finally:
            del self._offers[number]

    async def answer(self) -> protocol.Event:
        """The next answer to an order, or ENDED."""
        return await self._answers.get()

    async def report(self) -> WorkerReport | None:
        if (pid := self.pid) is None or self.ended.is_set():
            return None
        if self._reporter is None:
            return await self._import_reports.ask(pid)
        return await ask(self._reporter, pid)

    async def is_in_debugger(self) -> bool:
        report = await self.report()
        return report is not None and report.in_debugger

    async def _await_end(self) -> str:
        try:
            while self._ractor is not None:
                try:
                    await self._ractor.ajoin()
                    return "it returned"
                except OSError:  # waiting takes a descriptor
                    await asyncio.sleep(_RETRY_SECONDS)
            return self._why_not_started
        except RemoteError as error:
            self.has_crashed = (error.returncode or 0) < 0 and not self._was_killed
            return str(error)
        except RactorError as error:
            return str(error)
        finally:
            if self._port is not None:
                self._port.close()

    async def _read(self) -> None:
        with contextlib.suppress(ClosedError):
            while self._port is not None:
                self._handle_all(await self._port.areceive())
        ending = (ENDED, await self._exit_task)
        tries_again = self.is_suspect and self.checkpoint.info is not None
        for relay in self.relays.values():
            relay.end(_CRASH_TEXT, may_hand_back=tries_again)
        self.ended.set()
        self.made_way.set()
        self._acknowledged.set()
        self._answers.put_nowait(ending)
        self._on_event(self, ending)

    def read_now(self) -> None:
        """Handle what it has sent so far, without waiting for the loop to get to it."""
        with contextlib.suppress(ClosedError, TimeoutError):
            for _ in range(_MOST_READ_AT_ONCE):
                self._handle_all(self._port.receive(timeout=0) if self._port else [])

    def _handle_all(self, events: list[protocol.Event]) -> None:
        for event in events:
            try:
                self._handle(event)
            except Exception:  # the other calls of this worker must not hang for it
                logger.exception("Cannot handle an event from a worker")

    def _handle(self, event: protocol.Event) -> None:
        kind = event[0]
        if kind in (protocol.MESSAGE, protocol.TAKEN, protocol.RETURNED):
            if (relay := self.relays.get(event[1])) is None:
                return
            if kind == protocol.MESSAGE:
                relay.deliver(event[2])
            elif kind == protocol.TAKEN:
                relay.note_taken(event[2])
            else:
                relay.note_returned(event[2], event[3])
        elif kind == protocol.HELLO:
            _, self._reporter, self.can_unload = event
        elif kind == protocol.REPORT:
            self._import_reports.deliver(event[1])
        elif kind == protocol.MADE_WAY:
            self.made_way.set()
        elif kind == protocol.ACKNOWLEDGED:
            self._acknowledged.set()
        elif kind in (protocol.OFFER_ACKNOWLEDGED, protocol.OFFER_ANSWERED):
            if (answers := self._offers.get(event[1])) is not None:
                answers.put_nowait(event)
        elif kind in _ANSWERS:
            self.is_ready = event[:2] == (protocol.LOADED, None)
            self._answers.put_nowait(event)
        else:
            self._on_event(self, event)

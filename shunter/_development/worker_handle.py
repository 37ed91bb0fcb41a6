"""The main ractor's handle on one worker: its stage, its orders and answers, and its calls."""

import asyncio
import contextlib
import enum
import itertools
import logging
import os
import signal
from collections.abc import Callable

from starlette.types import Receive, Scope, Send

from ractor_core import ClosedError, Port, Ractor, RactorError, RemoteError

from .._app.stop_signals import BLOCKED_SECONDS
from .._libraries import reloader_internals
from .._locks import ImportReports, WorkerReport, ask
from .._relay import transport
from .._relay.relay import Relay
from .._system.tasks import start_task
from .._system.waiting import is_set_within
from . import messages
from .chain import Checkpoint
from .messages import Answer, Ended, FromWorker, Loaded, News, Notice, Order

logger = logging.getLogger("uvicorn.error")

# A worker that has not acknowledged an order in this time has a blocked event loop.
_ACKNOWLEDGE_SECONDS = 0.3
_ABANDONED_SECONDS = 5.0
_CRASH_TEXT = "The worker that had this request ended unexpectedly. See the server's log."
# Compiled code ends its process with one of these when it finds itself in a bad state.
_FAULTS = (signal.SIGABRT, signal.SIGSEGV, signal.SIGBUS, signal.SIGILL, signal.SIGTRAP)
_MOST_READ_AT_ONCE = 1000
_RETRY_SECONDS = 0.1
# An application that takes longer to handle a change gets a reload instead.
_OFFER_SECONDS = 10.0
_numbers = itertools.count()


class Stage(enum.Enum):
    # It waits for Start, as a spare does.
    STANDING_BY = enum.auto()
    # It imports and starts the app, or patches or unloads it.
    LOADING = enum.auto()
    SERVING = enum.auto()
    # Its load has failed. It stays, because it may be able to take the fix in place.
    FAILED = enum.auto()
    # It has been told to stop, and finishes its requests.
    LEAVING = enum.auto()
    ENDED = enum.auto()


class WorkerHandle:
    def __init__(
        self,
        checkpoint: Checkpoint,
        start: Callable[[Port], Ractor],
        on_news: Callable[["WorkerHandle", News], None],
        hang_up: Callable[[int], None],
    ) -> None:
        """Start the worker. When `on_news` gets Ended, the stage is still the one that it ended in.

        `hang_up` closes the client's connection that has this number.
        """
        self.checkpoint = checkpoint
        self.stage = Stage.STANDING_BY
        self.generation = 0
        self.can_unload = False
        # If this is true, the pool starts a successor before it lets another request in.
        self.needs_replacement = False
        self.requests = 0
        self.request_limit: int | None = None
        self.relays: dict[int, Relay] = {}
        self.read_by_ractors: set[str] = set()
        self.made_way, self.ended = asyncio.Event(), asyncio.Event()
        self._on_news, self._hang_up = on_news, hang_up
        self._has_answered = self._was_killed = False
        self._reporter: Port | None = None
        self._import_reports = ImportReports()
        self._acknowledged = asyncio.Event()
        self._answers: asyncio.Queue[Answer] = asyncio.Queue()
        self._offers: dict[int, asyncio.Future[bool]] = {}
        self._port: Port | None = None
        self._ractor: Ractor | None = None
        why_not_started = ""
        try:
            self._port = Port()
            self._ractor = start(self._port)
        except OSError as error:  # It ends at once, like one that could not be forked.
            why_not_started = f"it could not start: {error}"
        self._outbox = transport.Outbox[Order](
            self._ractor.send if self._ractor else lambda _: None
        )
        start_task(self._follow(start_task(self._await_end(why_not_started))))

    @property
    def pid(self) -> int | None:
        """The process id, or None if there is no process or no descriptor is free to ask with."""
        with contextlib.suppress(OSError):
            return self._ractor.pid if self._ractor else None
        return None

    async def serve(self, scope: Scope, receive: Receive, send: Send) -> bool:
        """Relay a request to the worker. Return False if another worker has to answer it."""
        number = next(_numbers)
        relay = self.relays[number] = Relay(number, scope, receive, self._outbox)
        self.requests += 1
        try:
            await relay.run(send)
        finally:
            del self.relays[number]
        self._has_answered = True
        return not relay.is_handed_back

    def may_blame_a_fork(self, ending: Ended) -> bool:
        """Whether it has crashed as it served, in a way that its checkpoint could have caused."""
        is_first_request = self.requests > 0 and not self._has_answered
        return ending.crash_signal in _FAULTS or (bool(ending.crash_signal) and is_first_request)

    def tell(self, order: Order) -> None:
        if self.stage is not Stage.ENDED:
            if isinstance(order, messages.Start | messages.Patch | messages.Unload):
                self.stage = Stage.LOADING
            elif isinstance(order, messages.Stop):
                self.stage = Stage.LEAVING
            self._acknowledged.clear()
            self._outbox.tell(order)

    async def hears(self, order: Order, patience: float = _ACKNOWLEDGE_SECONDS) -> bool:
        """Send an order, and return whether the worker has acknowledged it in time, or ended."""
        self.tell(order)
        return await is_set_within(self._acknowledged, patience)

    async def answer(self) -> Answer:
        if isinstance(answer := await self._answers.get(), Ended):
            self._answers.put_nowait(answer)  # It answers every later order too.
        return answer

    def kill(self) -> None:
        self._was_killed = True
        if self._ractor is not None:
            self._ractor.kill()

    async def stop_when_drained(self, is_reload: bool, shutdown_seconds: float) -> None:
        """Tell the worker to stop, and wait until it has ended.

        A worker leaves when its requests are done, however long they take. It is killed only if its
        loop is blocked, no client waits for it, and nobody is debugging it.
        """
        order = messages.Stop(is_reload)
        if not (has_heard := await self.hears(order)):
            self.made_way.set()
        while not await is_set_within(self.ended, _ABANDONED_SECONDS):
            had_heard, has_heard = has_heard, await self.hears(order)
            if has_heard or any(relay.has_client for relay in self.relays.values()):
                continue
            if had_heard:  # what blocks it may be the lifespan's shutdown
                await is_set_within(self.ended, shutdown_seconds)
            elif not await self.is_in_debugger():
                self.kill()

    async def send_signal(self, number: int) -> None:
        """Have the worker raise a signal, or send it the signal itself if its loop is blocked."""
        if not await self.hears(messages.Signal(number), BLOCKED_SECONDS) and (pid := self.pid):
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, number)

    async def offer_changes(self, paths: list[str], patience: float) -> bool:
        """Return whether the application has handled these changes, so that it needs no reload."""
        number = next(_numbers)
        answer = self._offers[number] = asyncio.get_running_loop().create_future()
        try:
            if await self.hears(messages.Offer(number, paths), patience):
                await asyncio.wait([answer], timeout=_OFFER_SECONDS)
            return answer.done() and answer.result()
        finally:
            del self._offers[number]

    async def report(self) -> WorkerReport | None:
        if (pid := self.pid) is None or self.stage is Stage.ENDED:
            return None
        if self._reporter is None:
            return await self._import_reports.ask(pid)
        return await ask(self._reporter, pid)

    async def is_in_debugger(self) -> bool:
        report = await self.report()
        return report is not None and report.in_debugger

    async def _await_end(self, why_not_started: str) -> Ended:
        try:
            while self._ractor is not None:
                try:
                    await self._ractor.ajoin()
                    return Ended("it returned")
                except OSError:  # waiting takes a descriptor
                    await asyncio.sleep(_RETRY_SECONDS)
            return Ended(why_not_started)
        except RemoteError as error:
            code = error.returncode or 0
            return Ended(str(error), -code if code < 0 and not self._was_killed else None)
        except RactorError as error:
            return Ended(str(error))
        finally:
            if self._port is not None:
                self._port.close()

    async def _follow(self, exit_task: asyncio.Task[Ended]) -> None:
        """Handle all that the worker sends, and then its end."""
        try:
            with contextlib.suppress(ClosedError):
                while self._port is not None:
                    self._handle_all(await self._port.areceive())
            ending = await exit_task
        except Exception as error:  # Nobody would hear from it again, and its requests would hang.
            logger.exception("Cannot listen to a worker")
            self.kill()
            ending = Ended(f"the main process could not listen to it: {error}")
        tries_again = self.checkpoint.info is not None and self.may_blame_a_fork(ending)
        for relay in self.relays.values():
            relay.end(_CRASH_TEXT, may_hand_back=tries_again)
        for answer in self._offers.values():
            if not answer.done():
                answer.set_result(False)
        for event in (self.ended, self.made_way, self._acknowledged):
            event.set()
        self._answers.put_nowait(ending)
        try:
            self._on_news(self, ending)
        finally:
            self.stage = Stage.ENDED

    def read_now(self) -> None:
        """Handle what it has sent so far, without waiting for the loop to get to it."""
        with contextlib.suppress(ClosedError, TimeoutError):
            for _ in range(_MOST_READ_AT_ONCE):
                self._handle_all(self._port.receive(timeout=0) if self._port else [])

    def _handle_all(self, batch: list[FromWorker]) -> None:
        for item in batch:
            try:
                if type(item) is tuple:
                    self._handle_event(item)
                else:
                    self._handle_message(item)
            except Exception:  # the other calls of this worker must not hang for it
                logger.exception("Cannot handle a message from a worker")

    def _handle_event(self, event: transport.Event) -> None:
        kind = event[0]
        if kind == transport.HANG_UP:
            # The response may have come in the same batch, and its relay is to run first.
            asyncio.get_running_loop().call_soon(self._hang_up, event[1])
        elif kind == transport.READ_BY_A_RACTOR:
            seen = reloader_internals.FileSeen(event[1], event[2], None)
            self._on_news(self, messages.ReadByRactor(seen))
        elif (relay := self.relays.get(event[1])) is None:
            return
        elif kind == transport.MESSAGE:
            relay.deliver(event[2])
        elif kind == transport.TAKEN:
            relay.note_taken(event[2])
        else:
            relay.note_returned(event[2], event[3])

    def _handle_message(self, message: FromWorker) -> None:
        match message:
            case Notice.ACKNOWLEDGED:
                self._acknowledged.set()
            case Notice.MADE_WAY:
                self.made_way.set()
            case messages.Hello():
                self._reporter, self.can_unload = message
            case WorkerReport():
                self._import_reports.deliver(message)
            case messages.OfferAnswered(number, is_handled):
                if number in self._offers:
                    self._offers[number].set_result(is_handled)
            case _ if isinstance(message, Answer):
                if (
                    isinstance(message, Loaded)
                    and self.stage is Stage.LOADING
                    and not self._was_killed
                ):
                    self.stage = Stage.FAILED if message.failure else Stage.SERVING
                self._answers.put_nowait(message)
            case _:
                self._on_news(self, message)

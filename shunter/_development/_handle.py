"""The main ractor's hold on one worker."""

import asyncio
import contextlib
import itertools
import logging
from collections.abc import Callable
from typing import Any

from starlette.types import Receive, Scope, Send

from ractor_core import ClosedError, Port, Ractor, RemoteError

from .._locks import WorkerReport, ask
from . import _protocol as protocol
from ._relay import Relay

# Made up here, when the worker's process ends. The second item says how.
ENDED = -1

logger = logging.getLogger("uvicorn.error")

_CRASH_APOLOGY = "The worker that had this request ended unexpectedly. See the server's log."
_ANSWERS = (protocol.SHUT_DOWN, protocol.LOADED, protocol.REPLACE_ME, protocol.TEMPLATE_IS_WRONG)
_numbers = itertools.count()


class WorkerHandle:
    def __init__(
        self,
        start: Callable[[Port], Ractor],
        on_news: Callable[["WorkerHandle", protocol.Event], None],
    ) -> None:
        """`on_news` gets the events that need no answer and are not about a call, and ENDED."""
        self._port = Port()
        self.ractor = start(self._port)
        self._outbox = protocol.Outbox(self.ractor.send)
        self._on_news = on_news
        self._reporter: Port | None = None
        self._heard = asyncio.Event()
        self._answers: asyncio.Queue[protocol.Event] = asyncio.Queue()
        self.relays: dict[int, Relay] = {}
        self.requests = 0
        self.generation = 0
        # False while it loads, and if that failed.
        self.is_ready = False
        self.ended = asyncio.Event()
        self._reader = asyncio.create_task(self._read())
        self._mourner = asyncio.create_task(self._await_end())

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        number = next(_numbers)
        relay = self.relays[number] = Relay(number, scope, receive, self._outbox)
        self.requests += 1
        try:
            await relay.run(send)
        finally:
            del self.relays[number]

    def start(self, generation: int, is_reload: bool) -> None:
        self.generation = generation
        self._outbox.put_now(protocol.START, generation, is_reload)

    async def order(self, *event: Any, patience: float) -> bool:
        """Send a RELOAD or a STOP, and return whether the worker's loop is there to hear it."""
        self.is_ready = False
        self._heard.clear()
        self._outbox.put_now(*event)
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._heard.wait(), patience)
        return self._heard.is_set()

    async def answer(self) -> protocol.Event:
        """The next answer to a START or a RELOAD, or ENDED."""
        return await self._answers.get()

    async def has_ended(self, seconds: float) -> bool:
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self.ended.wait(), seconds)
        return self.ended.is_set()

    async def report(self) -> WorkerReport | None:
        if self._reporter is None or self.ractor.pid is None or self.ended.is_set():
            return None
        return await ask(self._reporter, self.ractor.pid)

    async def is_in_debugger(self) -> bool:
        report = await self.report()
        return report is not None and report.in_debugger

    async def _await_end(self) -> str:
        try:
            await self.ractor.ajoin()
        except RemoteError as error:
            return str(error)
        finally:
            self._port.close()
        return "it returned"

    async def _read(self) -> None:
        with contextlib.suppress(ClosedError):
            while True:
                for event in await self._port.areceive():
                    try:
                        self._handle(event)
                    except Exception:  # the other calls of this worker must not hang for it
                        logger.exception("Cannot handle an event from a worker")
        ending = (ENDED, await self._mourner)
        for relay in self.relays.values():
            relay.end(_CRASH_APOLOGY)
        self.ended.set()
        self._heard.set()
        self._answers.put_nowait(ending)
        self._on_news(self, ending)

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
                relay.end("Internal Server Error" if event[2] else None)
        elif kind == protocol.HELLO:
            self._reporter = event[1]
        elif kind == protocol.HEARD:
            self._heard.set()
        elif kind in _ANSWERS:
            self.is_ready = event == (protocol.LOADED, None)
            self._answers.put_nowait(event)
        else:
            self._on_news(self, event)

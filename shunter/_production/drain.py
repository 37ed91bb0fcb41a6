"""Drains a worker: it stops accepting, finishes its requests and closes its connections."""

import asyncio
import logging
import math
import time
from typing import Any

from .._uvicorn import Connections
from .acceptor import Acceptor
from .drain_middleware import DrainMiddleware
from .messages import Drain

logger = logging.getLogger("uvicorn.error")

_POLL_SECONDS = 0.02


class Drainer:
    """Closes a worker's connections without failing a request.

    uvicorn's own shutdown closes idle connections at once, which fails any request that is on its
    way. Here a connection stays open until a reply has carried `Connection: close`, or it has been
    idle for so long that no request is to be expected.
    """

    def __init__(self, connections: Connections, acceptor: Acceptor, app: DrainMiddleware) -> None:
        self.server_is_stopping = False
        self._connections = connections
        self._acceptor = acceptor
        self._app = app
        self._ordered = asyncio.Event()
        self._accept_until = self._deadline = self._idle = self._unwind = math.inf
        self._idle_since: dict[Any, float] = {}
        self._shut: set[Any] = set()

    def order(self, drain: Drain) -> None:
        now = time.monotonic()
        self._accept_until = min(self._accept_until, now + drain.lame_duck)
        self._deadline = min(self._deadline, now + drain.lame_duck + drain.timeout)
        self._idle = min(self._idle, drain.idle)
        self._unwind = min(self._unwind, drain.unwind)
        self.server_is_stopping |= drain.last
        self._ordered.set()

    async def drain_when_ordered(self) -> None:
        await self._ordered.wait()
        self._app.closes_connections = True
        self._connections.retire(within=max(self._accept_until - time.monotonic(), 0) / 2)
        while time.monotonic() < self._accept_until:
            await asyncio.sleep(_POLL_SECONDS)
        self._acceptor.close(empty_backlog=self.server_is_stopping)

        while self._connections.open or self._connections.tasks or self._acceptor.handshakes:
            if time.monotonic() >= self._deadline:
                await self._cut_off()
                return
            self._end_lasting_work()
            await asyncio.sleep(_POLL_SECONDS)

    def _end_lasting_work(self) -> None:
        self._app.end_event_streams()
        now = time.monotonic()
        for connection in self._connections.open - self._shut:
            if self._connections.is_answering(connection):
                self._idle_since.pop(connection, None)
            elif (
                self._connections.is_open_websocket(connection)
                or now - self._idle_since.setdefault(connection, now) >= self._idle
            ):
                self._shut.add(connection)
                self._connections.shut(connection)
        if not self._connections.open and not self._acceptor.handshakes:
            self._app.abandon_websockets()

    async def _cut_off(self) -> None:
        self._idle = 0
        self._end_lasting_work()
        # Streams and WebSockets that were just ended return by themselves.
        await asyncio.sleep(_POLL_SECONDS)
        if tasks := set(self._connections.tasks):
            logger.error(
                "Cancel %d running task(s), timeout graceful shutdown exceeded", len(tasks)
            )
            self._app.cutting_off = True
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks, timeout=self._unwind)

"""The worker's end of one request or WebSocket: the `receive` and `send` that the app is given."""

import asyncio
import logging
from collections import deque
from collections.abc import Awaitable, Callable
from typing import Any

from starlette.types import Message, Receive, Scope, Send

from .._uvicorn import ClientDisconnected, connection_number, log_access, log_handshake
from . import transport
from .plain_events import QUESTION, VERDICT, plain_event, unpack_error
from .valid_events import HttpEventChecker, WebSocketEventChecker

logger = logging.getLogger("uvicorn.error")

# These travel with their body. An older uvicorn drops the body of a denial that comes any later.
_STARTS = ("http.response.start", "websocket.http.response.start")
_DISCONNECTS = ("http.disconnect", "websocket.disconnect")


class RelayedCall:
    """Runs the app for one relayed call, and makes `receive` and `send` behave as uvicorn's do."""

    def __init__(self, number: int, scope: Scope, outbox: transport.Outbox[Any]) -> None:
        self._number = number
        self._scope = scope
        self._outbox = outbox
        # In HTTP/2 a failure concerns only its own stream.
        self._connection = None if scope.get("http_version") == "2" else connection_number(scope)
        self._is_http = scope["type"] == "http"
        self._notifier = transport.CallNotifier()
        self._inbox: deque[Message] = deque()
        self._disconnect: Message | None = None
        self._has_asked = False
        self._has_seen_disconnect = False
        # None once an event was in doubt. From then on, uvicorn is asked about every event.
        self._checker: HttpEventChecker | WebSocketEventChecker | None = (
            HttpEventChecker(scope["method"] == "HEAD")
            if self._is_http
            else WebSocketEventChecker()
        )
        self._verdict: asyncio.Future[Message | None] | None = None
        # /debug/locks reads this, under uvicorn's name, to tell a stream from a stuck request.
        self.response_started = False
        self._is_logged = False
        self._is_complete = False
        self._has_closed = False
        self._taken = 0
        self._in_flight = 0
        self.task: asyncio.Task[None] | None = None
        if transport.has_no_body(scope):
            self._inbox.append({"type": "http.request", "body": b"", "more_body": False})
            self._has_asked = True

    async def run(self, app: Callable[[Scope, Receive, Send], Awaitable[object]]) -> None:
        has_raised, result = True, None
        try:
            returned = await app(self._scope, self._receive, self._send)
            has_raised, result = False, None if returned is None else str(returned)
        except (ClientDisconnected, asyncio.CancelledError):
            pass
        except BaseException as error:
            logger.error("Exception in ASGI application\n", exc_info=error)
        if self._is_http and not self._is_logged and self._disconnect is None:
            log_access(self._scope, 500)  # which the main ractor is about to answer
        if not self._is_complete:
            self._outbox.put(transport.RETURNED, self._number, has_raised, result)
        elif has_raised or result is not None:
            # uvicorn's own call has ended with the response, so we do as it would.
            if result is not None:
                logger.error("ASGI callable should return None, but returned '%s'.", result)
            if self._connection is not None:
                self._outbox.put(transport.HANG_UP, self._connection)

    def deliver(self, message: Message) -> None:
        if message["type"] == VERDICT:
            self._is_complete = message["is_complete"]
            if self._is_complete:
                self.deliver({"type": "http.disconnect"})
            self._settle(message)
        elif message["type"] in _DISCONNECTS:
            self._disconnect = self._disconnect or message
        else:
            self._inbox.append(message)
        self._notifier.wake()

    def note_taken(self, weight: int) -> None:
        self._in_flight -= weight
        self._notifier.wake()

    def abandon(self) -> None:
        self.deliver({"type": f"{self._scope['type']}.disconnect", "code": 1012})
        self._settle(None)
        # Later, so that a handler that is waiting for a message hears of the close first.
        asyncio.get_running_loop().call_soon(self._cancel)

    def _cancel(self) -> None:
        # A WebSocket's handler that knows of the close is left to clean up.
        if self.task is not None and (self._is_http or not self._has_seen_disconnect):
            self.task.cancel()

    async def _receive(self) -> Message:
        if not self._has_asked:
            self._has_asked = True
            self._outbox.put(transport.TAKEN, self._number, 0)  # which answers "100 Continue"
        while not self._inbox and self._disconnect is None:
            await self._notifier.wait()
        # As in uvicorn, an HTTP client's leaving overtakes what is left of its body.
        if self._disconnect is not None and (self._is_http or not self._inbox):
            self._has_seen_disconnect = True
            return self._disconnect
        message = self._inbox.popleft()
        self._taken += transport.weight(message)
        if self._taken >= transport.WINDOW // 4:
            self._outbox.put(transport.TAKEN, self._number, self._taken)
            self._taken = 0
        return message

    async def _send(self, message: Message) -> None:
        while self._verdict is not None or (
            self._in_flight >= transport.WINDOW and self._disconnect is None
        ):
            await self._notifier.wait()
        if self._is_complete or self._has_closed:
            kind = message["type"]
            if self._is_http:
                raise RuntimeError(
                    f"Unexpected ASGI message '{kind}' sent, after response already completed."
                )
            raise RuntimeError(
                f"Unexpected ASGI message '{kind}', after sending 'websocket.close'."
            )
        if self._disconnect is not None:
            if self._is_http:
                return await asyncio.sleep(0)
            raise ClientDisconnected
        message = plain_event(message)
        self.response_started = True
        if not self._is_logged:
            self._log(message)
        if self._checker is None or not self._checker.is_sure(message):
            return await self._ask(message)
        self._in_flight += transport.weight(message)
        kind = message["type"]
        if kind in _STARTS:
            return self._outbox.put(transport.MESSAGE, self._number, message)
        self._outbox.put_now(transport.MESSAGE, self._number, message)
        if kind == "http.response.body" and not message.get("more_body"):
            self._is_complete = True
            self.deliver({"type": "http.disconnect"})
        elif not self._is_http and _closes(message):
            self._has_closed = True
        return None

    def _log(self, event: Message) -> None:
        if not self._is_http:
            self._is_logged = True
            log_handshake(self._scope, event)
        elif type(status := event.get("status")) is int:  # an early hint has none
            self._is_logged = True
            log_access(self._scope, status)

    async def _ask(self, event: Message) -> None:
        """Have uvicorn try the event, and raise what it raises."""
        self._checker = None
        self._verdict = asyncio.get_running_loop().create_future()
        self._outbox.put_now(transport.MESSAGE, self._number, {"type": QUESTION, "event": event})
        # Even if this sender is cancelled, the next must wait for the verdict, and not take it.
        verdict = await asyncio.shield(self._verdict)
        if verdict is not None and verdict["error"] is not None:
            raise unpack_error(verdict["error"])
        self._has_closed |= not self._is_http and _closes(event)

    def _settle(self, verdict: Message | None) -> None:
        if self._verdict is not None:
            self._verdict.set_result(verdict)
            self._verdict = None
            self._notifier.wake()


def _closes(event: Message) -> bool:
    if event.get("type") == "websocket.http.response.body":
        return not event.get("more_body")
    return event.get("type") == "websocket.close"

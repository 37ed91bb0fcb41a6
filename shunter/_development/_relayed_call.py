"""The worker's end of one request or WebSocket: the `receive` and `send` that the app is given."""

import asyncio
import logging
from collections import deque

from starlette.types import ASGIApp, Message, Scope

from .._uvicorn import ClientDisconnected
from . import _protocol as protocol

logger = logging.getLogger("uvicorn.error")

_DISCONNECTS = ("http.disconnect", "websocket.disconnect")


def _plain(message: Message) -> Message:
    """Copy a message into built-in types: the main ractor has none of the application's."""
    plain: Message = {"type": str(message["type"])}
    for key, value in message.items():
        if value is None:
            continue
        if key in ("body", "bytes"):
            plain[key] = value if type(value) is bytes else bytes(memoryview(value))
        elif key == "headers":
            plain[key] = [(b"" + name, b"" + text) for name, text in value]
        elif key in ("status", "code"):
            plain[key] = int(value)
        elif key in ("text", "reason", "subprotocol"):
            plain[key] = str.__str__(value)
        elif key == "more_body":
            plain[key] = bool(value)
    return plain


class RelayedCall:
    def __init__(self, number: int, scope: Scope, outbox: protocol.Outbox) -> None:
        self._number = number
        self._scope = scope
        self._outbox = outbox
        self._is_http = scope["type"] == "http"
        self._bell = protocol.Bell()
        self._inbox: deque[Message] = deque()
        self._disconnect: Message | None = None
        self._has_asked = False
        self._has_seen_disconnect = False
        self._is_complete = False
        self._taken = 0
        self._on_its_way = 0
        self.task: asyncio.Task[None] | None = None
        if protocol.has_no_body(scope):
            self._inbox.append({"type": "http.request", "body": b"", "more_body": False})
            self._has_asked = True

    async def run(self, app: ASGIApp) -> None:
        has_raised = True
        try:
            await app(self._scope, self._receive, self._send)
            has_raised = False
        except (ClientDisconnected, asyncio.CancelledError):
            pass
        except BaseException as error:
            logger.error("Exception in ASGI application\n", exc_info=error)
        if not self._is_complete:
            self._outbox.put(protocol.RETURNED, self._number, has_raised)

    def deliver(self, message: Message) -> None:
        if message["type"] in _DISCONNECTS:
            self._disconnect = self._disconnect or message
        else:
            self._inbox.append(message)
        self._bell.wake()

    def note_taken(self, weight: int) -> None:
        self._on_its_way -= weight
        self._bell.wake()

    def abandon(self) -> None:
        self.deliver({"type": f"{self._scope['type']}.disconnect", "code": 1012})
        # A WebSocket's handler that knows of the close is left to clean up.
        if self.task is not None and (self._is_http or not self._has_seen_disconnect):
            self.task.cancel()

    async def _receive(self) -> Message:
        if not self._has_asked:
            self._has_asked = True
            self._outbox.put(protocol.TAKEN, self._number, 0)  # which answers "100 Continue"
        while not self._inbox and self._disconnect is None:
            await self._bell.wait()
        # As in uvicorn, an HTTP client's leaving overtakes what is left of its body.
        if self._disconnect is not None and (self._is_http or not self._inbox):
            self._has_seen_disconnect = True
            return self._disconnect
        message = self._inbox.popleft()
        self._taken += protocol.weight(message)
        if self._taken >= protocol.WINDOW // 4:
            self._outbox.put(protocol.TAKEN, self._number, self._taken)
            self._taken = 0
        return message

    async def _send(self, message: Message) -> None:
        while self._on_its_way >= protocol.WINDOW and self._disconnect is None:
            await self._bell.wait()
        if self._is_complete:
            raise RuntimeError(f"{message['type']} was sent after the response was complete")
        if self._disconnect is not None:
            if self._is_http:
                return await asyncio.sleep(0)
            raise ClientDisconnected
        message = _plain(message)
        self._on_its_way += protocol.weight(message)
        if message["type"] == "http.response.start":
            return self._outbox.put(protocol.MESSAGE, self._number, message)
        self._outbox.put_now(protocol.MESSAGE, self._number, message)
        if message["type"] == "http.response.body" and not message.get("more_body"):
            self._is_complete = True
            self.deliver({"type": "http.disconnect"})
        return None

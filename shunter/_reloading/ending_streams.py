"""WebSockets and event streams never end by themselves, so a reload ends them."""

import asyncio
import contextlib

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from .._middleware.event_streams import starts_event_stream
from .._middleware.plain_reply import send_plain_reply

_SERVICE_RESTART = 1012
# How long the application has to notice that its client is gone before it is cancelled.
_NOTICE_SECONDS = 0.05


class _Call:
    """One request or WebSocket in flight, which can be ended if it turns out to be a stream."""

    def __init__(self, scope: Scope, send: Send, deadline: asyncio.Timeout) -> None:
        self.is_socket = scope["type"] == "websocket"
        self._scope = scope
        self._send = send
        self._deadline = deadline
        self._is_lasting = False
        self._is_open = False
        self._is_outdated = False
        self.has_answered = False
        self.closing: asyncio.Task[None] | None = None

    async def send(self, message: Message) -> None:
        if self.closing is not None:
            await asyncio.sleep(0)  # so that a tight loop of sends can be cancelled
            return
        kind = message["type"]
        was_open = self._is_open
        if kind == "http.response.body":
            self._is_open = message.get("more_body", False)
        elif kind == "websocket.close":
            self._is_open = False
        try:
            await self._send(message)
        except Exception:  # an event that is refused changes nothing
            self._is_open = was_open
            raise
        if kind in ("websocket.accept", "http.response.start"):
            self._is_open = self.has_answered = True
            self._is_lasting = kind == "websocket.accept" or starts_event_stream(
                self._scope, message
            )
            if self._is_outdated:
                self.end()

    def end(self) -> None:
        self._is_outdated = True
        if self._is_lasting and self._is_open and self.closing is None:
            self.closing = asyncio.create_task(self._close())
            self._deadline.reschedule(asyncio.get_running_loop().time() + _NOTICE_SECONDS)

    def cancel(self, only_if_streaming: bool) -> None:
        if (self._is_open or not only_if_streaming) and not self._deadline.expired():
            self._deadline.reschedule(0)

    async def _close(self) -> None:
        last_message: Message = {"type": "http.response.body", "body": b""}
        if self.is_socket:
            last_message = {"type": "websocket.close", "code": _SERVICE_RESTART}
        with contextlib.suppress(OSError, RuntimeError):  # the client has left already
            await self._send(last_message)


class EndStreamsMiddleware:
    """Tracks the calls in flight, so that a reload can end their streams."""

    def __init__(self, app: ASGIApp) -> None:
        self.app = app
        self._calls: set[_Call] = set()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        deadline = asyncio.timeout(None)
        call = _Call(scope, send, deadline)
        self._calls.add(call)
        result = None
        try:
            async with deadline:
                result = await self.app(scope, receive, call.send)  # type: ignore[func-returns-value]
        except TimeoutError:
            if not deadline.expired():
                raise
            if not (call.has_answered or call.is_socket):
                await send_plain_reply(send, 503, "This request was cancelled for a reload.")
        finally:
            self._calls.discard(call)
        if call.closing is not None and not call.closing.done():
            await asyncio.wait([call.closing], timeout=1)
            call.closing.cancel()
        return result

    def end_all(self) -> None:
        """End all open WebSockets and event streams, and any that calls in flight go on to open."""
        for call in self._calls:
            call.end()

    def end_event_streams(self) -> None:
        for call in self._calls:
            if not call.is_socket:
                call.end()

    def cancel(self, only_streams: bool) -> None:
        """Cancel the calls in flight, or only those that are part way through a response."""
        for call in self._calls:
            call.cancel(only_streams)

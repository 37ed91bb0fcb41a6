"""Lets a draining worker end its lasting work, and cut requests off without tracebacks."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from .. import _cpython
from .._middleware.event_streams import starts_event_stream
from .._middleware.plain_reply import send_plain_reply

F = TypeVar("F", bound=Callable[..., Any])

# For the app to see the disconnect and return, before its task is cancelled.
_SECONDS_TO_NOTICE = 1


def _seen_as_async(function: F) -> F:
    """Mark a function that returns an awaitable as a coroutine function.

    Returning a coroutine is cheaper than awaiting it, but asgiref checks that `send` is async.
    """
    _cpython.mark_as_coroutine_function(function)
    return function


def _with_connection_close(start: Message) -> Message:
    headers = [each for each in start.get("headers", ()) if each[0].lower() != b"connection"]
    return {**start, "headers": [*headers, (b"connection", b"close")]}


class _Reply:
    """Records how far a response has got, for the drain. Each request pays for making one."""

    __slots__ = ("ending", "first", "latest", "owner", "scope", "send", "task")

    def __init__(self, owner: "DrainMiddleware", scope: Scope, send: Send) -> None:
        self.owner = owner
        self.scope = scope
        self.send = send
        self.task = asyncio.current_task()
        self.first: Message | None = None
        self.latest: Message | None = None
        self.ending: asyncio.Task[None] | None = None

    @_seen_as_async
    def send_noted(self, message: Message) -> Awaitable[None]:
        if self.first is None:
            if message["type"] != "http.response.start":  # an early hint, or a mistake
                return self.send(message)
            if self.owner.closes_connections:
                message = _with_connection_close(message)
            self.first = message
        elif self.ending:
            return asyncio.sleep(0)
        self.latest = message
        return self.send(message)

    def is_open_event_stream(self) -> bool:
        if self.ending or self.first is None or self.latest is None:
            return False
        is_open = self.latest is self.first or self.latest.get("more_body", False)
        return is_open and starts_event_stream(self.scope, self.first)

    async def end(self) -> None:
        assert self.task is not None
        asyncio.get_running_loop().call_later(_SECONDS_TO_NOTICE, self.task.cancel)
        await self.send({"type": "http.response.body"})


class DrainMiddleware:
    def __init__(self, app: ASGIApp) -> None:
        self.app = app
        self.closes_connections = False
        self.cutting_off = False
        self._replies: set[_Reply] = set()
        # The tasks of WebSockets whose app has not heard of a disconnect.
        self._unaware: set[asyncio.Task[object]] = set()
        self._abandoned = False

    def end_event_streams(self) -> None:
        for reply in self._replies:
            if reply.is_open_event_stream():
                reply.ending = asyncio.create_task(reply.end())

    def abandon_websockets(self) -> None:
        """Cancel, after a pause, the WebSocket handlers that have not seen their disconnect.

        Call this once all sockets are closed. A handler that never receives would wait for ever.
        """
        if self._unaware and not self._abandoned:
            self._abandoned = True
            asyncio.get_running_loop().call_later(_SECONDS_TO_NOTICE, self._cancel_unaware)

    def _cancel_unaware(self) -> None:
        for task in self._unaware:
            task.cancel()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            serve = self._serve_websocket if scope["type"] == "websocket" else self.app
            return await serve(scope, receive, send)
        reply = _Reply(self, scope, send)
        self._replies.add(reply)
        try:
            return await self.app(scope, receive, reply.send_noted)
        except asyncio.CancelledError:
            if not (reply.ending or self.cutting_off):
                raise
            if reply.first is None:
                await send_plain_reply(send, 503, "The server is shutting down.")
        finally:
            self._replies.remove(reply)
            if reply.ending:
                await reply.ending

    async def _serve_websocket(self, scope: Scope, receive: Receive, send: Send) -> None:
        task = asyncio.current_task()
        assert task is not None

        async def receive_noted() -> Message:
            message = await receive()
            if message["type"] == "websocket.disconnect":
                self._unaware.discard(task)
            return message

        self._unaware.add(task)
        try:
            return await self.app(scope, receive_noted, send)
        except asyncio.CancelledError:
            if not (self._abandoned or self.cutting_off):
                raise
        finally:
            self._unaware.discard(task)

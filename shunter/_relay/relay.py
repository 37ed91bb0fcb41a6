"""The main ractor's end of one request or WebSocket, between uvicorn and a worker."""

import asyncio
import contextlib
from collections import deque
from typing import Any

from starlette.types import Message, Receive, Scope, Send

from .._middleware.plain_reply import send_plain_reply, send_text
from . import transport
from .access_log import is_left_to_a_worker
from .plain_events import QUESTION, VERDICT, pack_error

# Most requests without a body are answered before this, and never need a task to listen for them.
_LISTEN_AFTER_SECONDS = 0.01
_INTERNAL_ERROR = 1011
# The error text for an application that has raised. Any other is for a worker that has ended.
_APP_RAISED = "Internal Server Error"


class BrokenOff(Exception):
    """Has uvicorn end a connection as it does when an application raises."""


class AppReturned(Exception):
    """Carries the text of what an application should not have returned, to be given to uvicorn."""


class Relay:
    """Passes one call's ASGI messages between uvicorn and a worker, with flow control."""

    def __init__(
        self, number: int, scope: Scope, receive: Receive, outbox: transport.Outbox[Any]
    ) -> None:
        self._number = number
        self._scope = scope
        self._receive = receive
        self._outbox = outbox
        self._notifier = transport.CallNotifier()
        self._inbox: deque[Message] = deque()
        self._in_flight = 0
        self._listener: asyncio.Task[None] | None = None
        self._has_ended = False
        self._error_text: str | None = None
        self._result: str | None = None
        self._may_hand_back = False
        self._awaits_trailers = False
        self.is_handed_back = False
        self.has_client = True

    def deliver(self, message: Message) -> None:
        self._inbox.append(message)
        self._notifier.wake()

    def note_taken(self, weight: int) -> None:
        self._in_flight -= weight
        self._listen()
        self._notifier.wake()

    def note_returned(self, has_raised: bool, result: str | None) -> None:
        self._result = result
        self.end(_APP_RAISED if has_raised else None)

    def end(self, error_text: str | None, may_hand_back: bool = False) -> None:
        """Record that no more will come from the worker.

        A client that has no answer yet gets `error_text`. But with `may_hand_back`, a request that
        is safe to repeat goes to another worker instead.
        """
        self._has_ended, self._error_text, self._may_hand_back = True, error_text, may_hand_back
        self._notifier.wake()

    async def run(self, send: Send) -> None:
        scope = self._scope
        is_left_to_a_worker.set(True)
        self._outbox.put(transport.OPEN, self._number, scope)
        timer = None
        if transport.has_no_body(scope):
            timer = asyncio.get_running_loop().call_later(_LISTEN_AFTER_SECONDS, self._listen)
        elif not any(name == b"expect" for name, _ in scope["headers"]):
            self._listen()
        try:
            await self._pass_on(send)
        except BaseException:
            self._outbox.put(transport.ABANDON, self._number)
            raise
        finally:
            if timer is not None:
                timer.cancel()
            if self._listener is not None:
                self._listener.cancel()

    async def _pass_on(self, send: Send) -> None:
        taken = 0
        last = error = None
        while self._inbox or not self._has_ended:
            if not self._inbox:
                await self._notifier.wait()
                continue
            message = self._inbox.popleft()
            if message["type"] == QUESTION:
                event = message["event"]
                error, is_complete = await self._try(event, send)
                verdict = {"type": VERDICT, "error": error, "is_complete": is_complete}
                self._outbox.put(transport.MESSAGE, self._number, verdict)
                if is_complete:
                    return
                last = last if error else event.get("type")
                continue
            last = message["type"]
            try:
                await send(message)
            except OSError:  # a WebSocket's client has left, as the listener is about to say
                last = "websocket.close"
            except RuntimeError:  # which is how an older uvicorn says that, once it has told us
                if self.has_client:
                    raise
            if last == "http.response.body" and not message.get("more_body"):
                return
            taken += transport.weight(message)
            if taken >= transport.WINDOW // 4:
                self._outbox.put(transport.TAKEN, self._number, taken)
                taken = 0
        if self._result is not None:
            raise AppReturned(self._result)
        # After an event that it has refused, uvicorn may report a disconnect that did not happen.
        if self._error_text is None or not (self.has_client or error):
            return
        is_left_to_a_worker.set(self._error_text == _APP_RAISED)
        is_safe = self._scope.get("method") in ("GET", "HEAD") and transport.has_no_body(
            self._scope
        )
        if last is None and is_safe and self._may_hand_back:
            self.is_handed_back = True
        elif self._scope["type"] == "http":
            try:
                if self._error_text == _APP_RAISED:  # as uvicorn answers
                    await send_text(send, 500, _APP_RAISED, (b"connection", b"close"))
                else:
                    await send_plain_reply(send, 500, self._error_text)
            except RuntimeError:  # the response has begun
                raise BrokenOff from None
        elif self._error_text != _APP_RAISED and last in ("websocket.accept", "websocket.send"):
            with contextlib.suppress(OSError):
                await send({"type": "websocket.close", "code": _INTERNAL_ERROR})
        elif last != "websocket.close":
            raise BrokenOff

    async def _try(self, event: Message, send: Send) -> tuple[bytes | None, bool]:
        """Return what uvicorn raises for the event, and whether it completes an HTTP response."""
        try:
            await send(event)
        except Exception as error:
            return pack_error(error), False
        kind = event.get("type")
        if kind == "http.response.start" and event.get("trailers"):
            self._awaits_trailers = "http.response.trailers" in self._scope.get("extensions", ())
        if self._awaits_trailers:
            return None, kind == "http.response.trailers" and not event.get("more_trailers")
        return None, kind == "http.response.body" and not event.get("more_body")

    def _listen(self) -> None:
        if self._listener is None:
            self._listener = asyncio.create_task(self._forward())

    async def _forward(self) -> None:
        is_known = transport.has_no_body(self._scope)
        while self.has_client:
            while self._in_flight >= transport.WINDOW:
                await self._notifier.wait()
            message = await self._receive()
            self.has_client = not message["type"].endswith(".disconnect")
            if not (is_known and self.has_client):
                self._in_flight += transport.weight(message) if _has_more(message) else 0
                self._outbox.put(transport.MESSAGE, self._number, message)


def _has_more(message: Message) -> bool:
    """Whether a message counts against the window.

    The end of a body does not, because we must go on listening for the client's disconnect.
    """
    return message["type"] != "http.request" or bool(message.get("more_body"))

"""How the events of requests, and messages, travel between the main ractor and a worker.

A port carries lists of both. An event is a plain tuple, which costs less to copy than a class
would. It starts with one of the numbers below, and then has the number of its call.
"""

import asyncio
import contextlib
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from starlette.types import Message, Scope

from ractor_core import ClosedError

T = TypeVar("T")
Event = tuple[Any, ...]

# Both ways
MESSAGE = 0  # an ASGI message
TAKEN = 1  # the weight of the messages that have been passed on since the last TAKEN
# To a worker
OPEN = 2  # the scope
ABANDON = 3  # the call has no client any more, and is to be cancelled
# From a worker
RETURNED = 4  # whether the app raised, and any result as text. Not after a complete HTTP response.
HANG_UP = 5  # with a connection's number: the app has failed after a complete response on it
# From a ractor of the app's, which cannot import our classes: only a path and its signature.
READ_BY_A_RACTOR = 6

# How much may be on its way, in each direction of each call, before the sender waits.
WINDOW = 512 * 1024
_ENVELOPE = 256


def weight(message: Message) -> int:
    """Return roughly how many bytes a message counts for against the WINDOW."""
    return _ENVELOPE + len(message.get("body") or message.get("bytes") or message.get("text") or "")


def has_no_body(scope: Scope) -> bool:
    """Whether a request has no body. Both sides then know its first message without sending it."""
    return (
        scope["type"] == "http"
        and scope["http_version"] == "1.1"
        and not any(
            name in (b"content-length", b"transfer-encoding") for name, _ in scope["headers"]
        )
    )


class Outbox(Generic[T]):
    """Sends all the events of one turn of the loop together. `T` is the messages that it takes."""

    def __init__(self, send: Callable[[list[T | Event]], None]) -> None:
        self._send = send
        self._events: list[T | Event] = []
        self._loop = asyncio.get_running_loop()

    def tell(self, message: T) -> None:
        self._events.append(message)
        self.flush()

    def put(self, *event: Any) -> None:
        if not self._events:
            self._loop.call_soon(self.flush)
        self._events.append(event)

    def put_now(self, *event: Any) -> None:
        """Send an event at once, so that it arrives even if the loop or the process then stops."""
        self._events.append(event)
        self.flush()

    def flush(self) -> None:
        if self._events:
            events, self._events = self._events, []
            with contextlib.suppress(ClosedError):  # its end is noticed elsewhere
                self._send(events)


class CallNotifier:
    """Wakes every task that waits on one call. Each then checks its own condition."""

    def __init__(self) -> None:
        self._waiters: list[asyncio.Future[None]] = []

    async def wait(self) -> None:
        waiter = asyncio.get_running_loop().create_future()
        self._waiters.append(waiter)
        try:
            await waiter
        except asyncio.CancelledError:
            with contextlib.suppress(ValueError):
                self._waiters.remove(waiter)
            raise

    def wake(self) -> None:
        waiters, self._waiters = self._waiters, []
        for waiter in waiters:
            if not waiter.done():
                waiter.set_result(None)

"""What the main ractor and a worker say to each other.

A port message is a list of events. An event is a tuple that starts with one of these numbers,
which cost less to copy than classes would.
"""

import asyncio
import contextlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from starlette.types import Message, Scope

from ractor_core import ClosedError

Event = tuple[Any, ...]

# Both ways, about one call of the application. The second item is the call's number.
MESSAGE = 0  # an ASGI message
TAKEN = 1  # the weight of the messages that have been passed on since the last TAKEN
# To a worker
START = 2  # generation, whether this is a reload. Always the first.
OPEN = 3  # number, scope
ABANDON = 4  # number: the call has no client any more, and is to be cancelled
RELOAD = 5  # the changed paths
STOP = 6  # whether another worker takes over
# From a worker
RETURNED = 7  # number, whether it raised. Not sent after a complete HTTP response.
HELLO = 8  # the port that answers for /debug/locks
SIGHTINGS = 9  # what the code was loaded from
HEARD = 10  # its loop is running, and has got a RELOAD or a STOP
SHUT_DOWN = 11  # the first answer to a RELOAD, unless that is REPLACE_ME
LOADED = 12  # a Failure or None
REPLACE_ME = 13  # why; whether its successor should wait for its end
TEMPLATE_IS_WRONG = 14  # why; the library not to preload again, or None
LIBRARIES = 15  # those to preload, the library files imported, and Warmth
RELOAD_WANTED = 16

# How much may be on its way, in each direction of each call, before the sender waits.
WINDOW = 512 * 1024
_ENVELOPE = 256


class Warmth(NamedTuple):
    """Work that a worker did as it loaded, and that its successor can do before it is needed."""

    patterns: Sequence[tuple[str, int]] = ()
    watched_libraries: frozenset[str] = frozenset()


def weight(message: Message) -> int:
    return _ENVELOPE + len(message.get("body") or message.get("bytes") or message.get("text") or "")


def has_no_body(scope: Scope) -> bool:
    """Both sides then know the first message, so it need not travel."""
    return (
        scope["type"] == "http"
        and scope["http_version"] == "1.1"
        and not any(
            name in (b"content-length", b"transfer-encoding") for name, _ in scope["headers"]
        )
    )


class Outbox:
    """Sends all the events of one turn of the loop as one message."""

    def __init__(self, send: Callable[[list[Event]], None]) -> None:
        self._send = send
        self._events: list[Event] = []
        self._loop = asyncio.get_running_loop()

    def put(self, *event: Any) -> None:
        if not self._events:
            self._loop.call_soon(self.flush)
        self._events.append(event)

    def put_now(self, *event: Any) -> None:
        """For an event that must arrive even if the loop then blocks, or the process dies."""
        self._events.append(event)
        self.flush()

    def flush(self) -> None:
        if self._events:
            events, self._events = self._events, []
            with contextlib.suppress(ClosedError):  # its end is noticed elsewhere
                self._send(events)


class Bell:
    """Wakes whoever waits for anything about one call. Each then looks at its own condition."""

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

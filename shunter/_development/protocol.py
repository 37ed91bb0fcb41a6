"""What the main ractor and a worker say to each other.

A port message is a list of events. An event is a tuple that starts with one of these numbers,
which cost less to copy than classes would.
"""

import asyncio
import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

from starlette.types import Message, Scope

from ractor_core import ClosedError

from .._checkpoints.messages import LoadOptions

Event = tuple[Any, ...]

# Both ways, about one call of the application. The second item is the call's number.
MESSAGE = 0  # an ASGI message
TAKEN = 1  # the weight of the messages that have been passed on since the last TAKEN
# To a worker
CATCH_UP = 2  # the paths that have ever changed. To a fork of a checkpoint, before START.
START = 3  # a Start
OPEN = 4  # number, scope
ABANDON = 5  # number: the call has no client any more, and is to be cancelled
PATCH = 6  # the changed paths; whether one of its ractors has imported any of them
UNLOAD = 7  # the changed paths; how many objects `keep` has in the checkpoint, if that matters
STOP = 8  # whether another worker takes over
SIGNAL = 26  # the signal that is stopping the server, for the application's own handlers
OFFER = 50  # a number; changed files that the application watches
# From a worker
RETURNED = 9  # number, whether it raised, any result as text. Not after a complete HTTP response.
HELLO = 10  # the port that answers for /debug/locks; whether it can unload
REPORT = 11  # for /debug/locks, until there is such a port
OBSERVATIONS = 12  # what the code was loaded from
CHECKPOINT = 13  # a CheckpointInfo
CAUGHT_UP = 14  # a Refusal or None. It also answers a START that is refused.
USES_KEEP = 15  # to a START: the import must begin again, in a worker that can unload
LOADED = 16  # a Failure or None, and a LoadReport if it was a new worker's load
ACKNOWLEDGED = 17  # its loop is running, and has got a PATCH, an UNLOAD, a SIGNAL or a STOP
SHUT_DOWN = 18  # the first answer to an UNLOAD, unless that is DECLINED
DECLINED = 19  # why it has not patched or unloaded; None if there was no need to
MADE_WAY = 20  # after STOP: its successor need not wait for it any longer
HAS_KEPT = 21  # at a STOP: it cannot unload, and `keep` has been used all the same
WATCHES = 51  # before LOADED: the Watched of an application that watches files
OFFER_ACKNOWLEDGED = 52  # the number of an OFFER: its loop is running
OFFER_ANSWERED = 53  # that number; whether the application has handled all those changes
RELOAD_WANTED = 22
READ_BY_A_RACTOR = 23  # from one that the application started: a module's path and signature
HANG_UP = 24  # a connection's number: the application has failed after a complete response on it
SIGNALLED = 25  # it has got SIGINT or SIGTERM, but no SIGNAL or STOP
STARTED_A_COMMAND = 27
STARTED_PYTHON = 28  # in another process, which may import any file of the project
PAGE_FILE = 40  # with --refresh: a file's observation, and the path of the URL that it was read for
DOCS = 41  # the path at which the application serves its API documentation

# How much may be on its way, in each direction of each call, before the sender waits.
WINDOW = 512 * 1024
_ENVELOPE = 256


class Start(NamedTuple):
    generation: int
    is_reload: bool
    options: LoadOptions
    # The paths that the main ractor has stopped watching, and needs to be told of again.
    forgotten: frozenset[str]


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
        """Send an event at once, so that it arrives even if the loop then blocks or the process
        dies.
        """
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

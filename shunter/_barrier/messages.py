"""What participants and their coordinator say to each other, and the ports they say it through."""

import queue
from typing import Any, NamedTuple, Protocol


class MessagePort(Protocol):
    def send(self, message: Any, /) -> object: ...
    def receive(self, *, timeout: float | None = None) -> Any: ...


class LocalPort:
    """Stands in for a port where there is only one process."""

    def __init__(self) -> None:
        self._queue: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def send(self, message: Any, /) -> None:
        self._queue.put(message)

    def receive(self, *, timeout: float | None = None) -> Any:
        try:
            return self._queue.get(timeout=timeout)
        except queue.Empty:
            raise TimeoutError from None


class Ticket(NamedTuple):
    """Names one call of barrier()."""

    pid: int
    number: int


# To the coordinator.


class Join(NamedTuple):
    pid: int
    mailbox: MessagePort


class Leave(NamedTuple):
    pid: int


class Claim(NamedTuple):
    ticket: Ticket


class Release(NamedTuple):
    ticket: Ticket


class Idle(NamedTuple):
    pid: int
    ticket: Ticket


# To a participant.


class Halt(NamedTuple):
    ticket: Ticket


class Grant(NamedTuple):
    ticket: Ticket


class Resume(NamedTuple):
    pass

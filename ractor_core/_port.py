"""Ports: queues that anyone can send to and only their creator can receive from."""

from __future__ import annotations

import contextlib
import threading
import weakref
from typing import Any, Self

from ._copying import PLAIN, decode, discard, encode_for
from ._errors import ClosedError, RactorError
from ._interrupts import held_back, let_in, uninterruptible
from ._journal import LARGEST_PAYLOAD, Journal, Reader
from ._link import link
from ._moving import Move
from ._shareable import Shareable
from ._waiting import NotYet, await_, wait
from ._wire import SERIAL_BITS

_MOST_RECENT = 64
# One object for each port in a process, so that a port that comes back is the port that left.
_ports: weakref.WeakValueDictionary[int, Port] = weakref.WeakValueDictionary()
# Journals outlive their handles here, for the port that arrives anew with every request.
_recent: dict[int, Journal] = {}


class Inbox:
    """The receiving side of a port."""

    def __init__(self, journal: Journal) -> None:
        self._reader: Reader | None = Reader(journal)
        self._queue = self._reader.queue
        self._lock = threading.RLock()
        self.taken = 0
        self.turn = 0  # When `select` last chose it.

    def take(self) -> bytes | NotYet:
        with self._lock:
            if not self._queue:
                reader = self._reader
                if reader is None:
                    raise ClosedError("the port is closed, and has no more messages")
                if not reader.read_or_hush():
                    return NotYet([reader.journal.bell])
            self.taken += 1
            return self._queue.popleft()

    def arrived(self) -> int:
        """How many messages have come so far, taken or not."""
        with self._lock:
            if self._reader:
                self._reader.read_all()
            return self.taken + len(self._queue)

    def close(self) -> None:
        with self._lock:
            if reader := self._reader:
                reader.journal.seal()
                reader.read_all()
                self._reader = None
                reader.journal.discard()
                reader.journal.ring()


class Port(Shareable):
    """An unbounded queue of messages. Only the ractor that made it can receive or close."""

    __slots__ = ("__weakref__", "_id", "_inbox", "_journal", "_known", "_owner")

    def __init__(self) -> None:
        self._set_up(link.new_id(), link.me)
        self._open(Journal.create(self._id))

    def _set_up(self, port: int, owner: int) -> None:
        self._id = port
        self._owner = owner
        self._inbox: Inbox | None = None
        self._journal: Journal | None = None
        self._known = port == owner  # To the keeper, which knows default ports from the start.

    def _open(self, journal: Journal) -> None:
        self._journal, self._inbox = journal, Inbox(journal)
        _ports[self._id] = self

    @uninterruptible
    def send(self, message: Any, move: bool = False) -> None:
        """Queue a copy of `message`, or with `move` the thing itself. This never waits."""
        if held_back:
            let_in()
        if move:
            with Move(message, self._id) as payload:
                self._deliver(payload)
        else:
            self._deliver(encode_for(self._id, message, LARGEST_PAYLOAD))

    @uninterruptible
    def receive(self, timeout: float | None = None) -> Any:
        """The next message. Raises ClosedError once the port is closed and empty."""
        return decode(wait(own_inbox(self).take, timeout, "a message"))

    @uninterruptible
    async def areceive(self, timeout: float | None = None) -> Any:
        return decode(await await_(own_inbox(self).take, timeout, "a message"))

    @uninterruptible
    def close(self) -> None:
        """Refuse further messages. Those already queued can still be received."""
        own_inbox(self, "close").close()
        if self._journal is not None:
            self._journal = None
            if self._known:
                link.tell_if_connected("close_port", self._id)
            forget_closed_journals()

    @property
    def closed(self) -> bool:
        if self._journal is not None and not self._journal.sealed:
            return False
        return self._find() == "closed"

    def _deliver(self, payload: bytes) -> None:
        if not self._known and payload[0] != PLAIN:
            self._make_known()  # The keeper must hear of its end, to drop the descriptors.
        journal = self._journal
        if journal is not None and journal.append(payload):
            return
        while (found := self._find()) == "open":
            if (journal := self._journal) is not None and journal.append(payload):
                return
        discard(payload)
        if found == "closed":
            default = self._id == self._owner
            raise ClosedError("the ractor's port is closed" if default else "the port is closed")

    def _find(self) -> str:
        """Whether it is "open", "closed", or "abandoned": dropped unclosed by its creator."""
        journal = _recent.pop(self._id, None)
        if journal is None or journal.sealed:
            self._journal = None
            if self._inbox is not None or not link.connected:
                return "closed"
            found, descriptors = link.fetch("find_port", self._owner, self._id)
            if found != "open":
                return str(found)
            journal = Journal(self._id, *descriptors)
            remember(self._id, journal)
        else:
            _recent[self._id] = journal
        self._journal = journal
        return "open"

    def _make_known(self) -> None:
        if self._owner == link.me and (journal := self._journal) is not None:
            link.tell("open_port", self._id, fds=journal.fds)
        self._known = True

    def __reduce__(self) -> tuple[Any, ...]:
        if not self._known:
            self._make_known()
        return find_port, (self._id, self._owner)

    def __eq__(self, other: object) -> bool:
        return self._id == other._id if isinstance(other, Port) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._id)

    def __repr__(self) -> str:
        return f"<Port {short_id(self._id)} of ractor {short_id(self._owner)}>"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __del__(self) -> None:
        with contextlib.suppress(AttributeError):  # It was never set up.
            if self._inbox is not None and self._owner == link.me:
                if self._journal is not None:
                    self._journal.ring()
                if self._known and self._id != self._owner:
                    link.tell_if_connected("forget_port", self._id, self._journal is not None)


def own_inbox(port: Port, verb: str = "receive from") -> Inbox:
    if port._owner != link.me:
        raise RactorError(f"only the ractor that created a port can {verb} it")
    if port._inbox is None:
        raise ClosedError("the port is gone, as its creator kept no reference to it")
    return port._inbox


def find_port(port: int, owner: int) -> Port:
    found = _ports.get(port)
    if found is None:
        found = Port.__new__(Port)
        found._set_up(port, owner)
        found._known = True
        found = _ports.setdefault(port, found)
    return found


def open_default_port(journal: Journal) -> Port:
    port = Port.__new__(Port)
    port._set_up(link.me, link.me)
    port._open(journal)
    return port


def remember(port: int, journal: Journal) -> None:
    forget_closed_journals()
    _recent[port] = journal
    for oldest in list(_recent)[:-_MOST_RECENT]:
        _recent.pop(oldest, None)


def release_default_port(port: int) -> None:
    """Close our descriptors for a dead ractor's default port, even if its handle is kept."""
    if handle := _ports.get(port):
        handle._journal = None
    forget_closed_journals()


def forget_closed_journals() -> None:
    for port, journal in _recent.copy().items():
        if journal.sealed:
            _recent.pop(port, None)


def short_id(number: int) -> str:
    return f"{number >> SERIAL_BITS & 0xFFFF:04x}.{number % (1 << SERIAL_BITS)}"


link.on_new_identity.append(_recent.clear)

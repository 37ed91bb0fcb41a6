"""Ports: queues that anyone can send to and only their creator can receive from."""

from __future__ import annotations

import contextlib
import functools
import threading
import weakref
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar

from .._errors import RactorError
from .._messages.copying import PLAIN, decode, discard, encode_for
from .._messages.moving import Move
from .._transport.keeper_link import link
from .._transport.mailbox import LARGEST_PAYLOAD, Mailbox, Reader
from .._transport.protocol import SERIAL_BITS
from .._values.shareable import Shareable
from .._waiting.interrupts import deferred, deliver_interrupts, uninterruptible
from .._waiting.waits import NotYet, await_, wait
from .capacity import LARGEST_CAPACITY, append_if_room, new_gauge, note_taken

if TYPE_CHECKING:
    import typing_extensions

    T = typing_extensions.TypeVar("T", default=Any)  # So that a bare `Port` takes anything.
else:
    T = TypeVar("T")

_MOST_RECENT = 64
# One object for each port in a process, so that a port that comes back is the port that left.
_ports: weakref.WeakValueDictionary[int, Port] = weakref.WeakValueDictionary()
# Recently used mailboxes stay open after their Port objects are gone. A reply port that arrives
# with every request then needs no new look-up at the keeper.
_recent: dict[int, Mailbox] = {}


class ClosedError(RactorError):
    """The port is closed, or the ractor has ended. From `select`, `port` says which."""

    port: Port | None = None


class Inbox:
    """The receiving side of a port."""

    def __init__(self, mailbox: Mailbox) -> None:
        self._reader: Reader | None = Reader(mailbox)
        self._queue = self._reader.queue
        self._gauge = mailbox.gauge
        self._lock = threading.RLock()
        self.taken = 0
        self.turn = 0  # When `select` last chose it.

    def take(self) -> bytes | NotYet:
        with self._lock:
            if not self._queue:
                reader = self._reader
                if reader is None:
                    raise ClosedError("the port is closed, and has no more messages")
                if not reader.read_or_reset():
                    return NotYet([reader.mailbox.notifier])
            self.taken += 1
            if self._gauge:
                note_taken(self._gauge, self.taken)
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
                reader.mailbox.seal()
                reader.read_all()
                self._reader, self._gauge = None, None
                reader.mailbox.discard()
                reader.mailbox.notify()


class Port(Shareable, Generic[T]):
    """A queue of messages. Only the ractor that made it can receive or close.

    With a `capacity`, senders wait while that many messages are unreceived.
    """

    __slots__ = ("__weakref__", "_id", "_inbox", "_known", "_mailbox", "_owner")

    def __init__(self, capacity: int | None = None) -> None:
        if capacity is not None:
            if not isinstance(capacity, int) or isinstance(capacity, bool):
                raise TypeError(f"capacity must be a whole number or None, not {capacity!r}")
            if capacity < 1:
                raise ValueError(f"capacity must be at least 1, not {capacity}")
        gauge = new_gauge(min(capacity, LARGEST_CAPACITY)) if capacity else ()
        self._set_up(link.new_id(), link.me)
        self._open(Mailbox.create(self._id, *gauge))

    def _set_up(self, port: int, owner: int) -> None:
        self._id = port
        self._owner = owner
        self._inbox: Inbox | None = None
        self._mailbox: Mailbox | None = None
        self._known = port == owner  # To the keeper, which knows default ports from the start.

    def _open(self, mailbox: Mailbox) -> None:
        self._mailbox, self._inbox = mailbox, Inbox(mailbox)
        _ports[self._id] = self

    @uninterruptible
    def send(self, message: T, move: bool = False, timeout: float | None = None) -> None:
        """Queue a copy of `message`, or with `move` the thing itself. It waits only for room."""
        if deferred:
            deliver_interrupts()
        if move:
            with Move(message, self._id) as payload:
                if self._deliver(payload) is not None:
                    self._wait_for_room(payload, timeout)
        elif self._deliver(payload := encode_for(self._id, message, LARGEST_PAYLOAD)) is not None:
            self._wait_for_room(payload, timeout)

    @uninterruptible
    async def asend(self, message: T, move: bool = False, timeout: float | None = None) -> None:
        packing = (
            Move(message, self._id)
            if move
            else contextlib.nullcontext(encode_for(self._id, message, LARGEST_PAYLOAD))
        )
        with packing as payload, _discarded_on_failure(payload):
            await await_(functools.partial(self._deliver, payload), timeout, "room in a port")

    @uninterruptible
    def receive(self, timeout: float | None = None) -> T:
        """The next message. Raises ClosedError once the port is closed and empty."""
        return decode(wait(own_inbox(self).take, timeout, "a message"))  # type: ignore[no-any-return]

    @uninterruptible
    async def areceive(self, timeout: float | None = None) -> T:
        return decode(await await_(own_inbox(self).take, timeout, "a message"))  # type: ignore[no-any-return]

    def __iter__(self) -> Iterator[T]:
        """Its messages, until it is closed and empty."""
        while True:
            try:
                yield self.receive()
            except ClosedError:
                return

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> T:
        try:
            return await self.areceive()
        except ClosedError:
            raise StopAsyncIteration from None

    @uninterruptible
    def close(self) -> None:
        """Refuse further messages. Those already queued can still be received."""
        own_inbox(self, "close").close()
        if self._mailbox is not None:
            self._mailbox = None
            if self._known:
                link.tell_if_connected("close_port", self._id)
            forget_closed_mailboxes()

    @property
    def closed(self) -> bool:
        if self._mailbox is not None and not self._mailbox.sealed:
            return False
        return self._find() == "closed"

    def _wait_for_room(self, payload: bytes, timeout: float | None) -> None:
        with _discarded_on_failure(payload):
            wait(functools.partial(self._deliver, payload), timeout, "room in a port")

    def _deliver(self, payload: bytes) -> NotYet | None:
        if not self._known and payload[0] != PLAIN:
            self._make_known()  # The keeper must hear of its end, to drop the descriptors.
        mailbox = self._mailbox
        while True:
            if mailbox is not None:
                sent = (
                    append_if_room(mailbox, payload) if mailbox.gauge else mailbox.append(payload)
                )
                if sent:
                    return None
                if sent is None and mailbox.gauge:
                    return NotYet([mailbox.gauge.room])
            if (found := self._find()) != "open":
                break
            mailbox = self._mailbox
        discard(payload)
        if found == "closed":
            default = self._id == self._owner
            raise ClosedError("the ractor's port is closed" if default else "the port is closed")
        return None

    def _find(self) -> str:
        """Look up the mailbox. Return "open", "closed", or "abandoned" (dropped but not closed)."""
        mailbox = _recent.pop(self._id, None)
        if mailbox is None or mailbox.sealed:
            self._mailbox = None
            if self._inbox is not None or not link.connected:
                return "closed"
            found, descriptors = link.fetch("find_port", self._owner, self._id)
            if found != "open":
                return str(found)
            mailbox = Mailbox(self._id, *descriptors)
            remember(self._id, mailbox)
        else:
            _recent[self._id] = mailbox
        self._mailbox = mailbox
        return "open"

    def _make_known(self) -> None:
        if self._owner == link.me and (mailbox := self._mailbox) is not None:
            link.tell("open_port", self._id, fds=mailbox.fds)
        self._known = True

    def __reduce__(self) -> tuple[Any, ...]:
        return find_port, address_of(self)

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
                if self._mailbox is not None and self._mailbox.notifier.is_open:
                    self._mailbox.notify()
                if self._known and self._id != self._owner:
                    link.tell_if_connected("forget_port", self._id, self._mailbox is not None)


@contextlib.contextmanager
def _discarded_on_failure(payload: bytes) -> Iterator[None]:
    try:
        yield
    except BaseException:
        discard(payload)
        raise


def address_of(port: Port) -> tuple[int, int]:
    """Return the arguments with which another ractor can call `find_port` for this port."""
    if not port._known:
        port._make_known()
    return port._id, port._owner


def own_inbox(port: Port, verb: str = "receive from") -> Inbox:
    if port._owner != link.me:
        raise RactorError(f"only the ractor that created a port can {verb} it")
    if port._inbox is None:
        raise ClosedError(f"{port!r} is gone, as its creator kept no reference to it")
    return port._inbox


def find_port(port: int, owner: int) -> Port:
    found = _ports.get(port)
    if found is None:
        found = Port.__new__(Port)
        found._set_up(port, owner)
        found._known = True
        found = _ports.setdefault(port, found)
    return found


def open_default_port(mailbox: Mailbox) -> Port:
    port = Port.__new__(Port)
    port._set_up(link.me, link.me)
    port._open(mailbox)
    return port


def remember(port: int, mailbox: Mailbox) -> None:
    forget_closed_mailboxes()
    _recent[port] = mailbox
    for oldest in list(_recent)[:-_MOST_RECENT]:
        _recent.pop(oldest, None)


def release_default_port(port: int) -> None:
    """Close our descriptors for a dead ractor's default port, even if its handle is kept."""
    if handle := _ports.get(port):
        handle._mailbox = None
    forget_closed_mailboxes()


def forget_closed_mailboxes() -> None:
    for port, mailbox in _recent.copy().items():
        if mailbox.sealed:
            _recent.pop(port, None)


def short_id(number: int) -> str:
    return f"{number >> SERIAL_BITS & 0xFFFF:04x}.{number % (1 << SERIAL_BITS)}"


link.on_new_identity.append(_recent.clear)

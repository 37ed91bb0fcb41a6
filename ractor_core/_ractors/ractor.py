"""Ractors: functions that run in parallel, each in a process of its own."""

from __future__ import annotations

import contextlib
import functools
import marshal
import os
import sys
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Any, Self

from .._errors import RactorError
from .._logs import settings as log_settings
from .._logs import warning_filters
from .._logs.receiving import catch_up
from .._messages.copying import decode, discard, encode_call, encode_for, forget_packed_classes
from .._messages.failures import unpack_error
from .._messages.moving import Move
from .._ports.port import (
    ClosedError,
    Inbox,
    Port,
    find_port,
    open_default_port,
    own_inbox,
    remember,
    short_id,
)
from .._transport.keeper_link import link
from .._transport.mailbox import Mailbox
from .._transport.protocol import DEFAULT_TEMPLATE
from .._transport.spawning import standard_streams
from .._transport.system import CAN_FORK
from .._values.shareable import Shareable, check_isolated
from .._waiting import interrupts
from .._waiting.interrupts import uninterruptible
from .._waiting.waits import await_, wait
from . import preamble, process_settings
from .base_template import BaseTemplate, recipe
from .outcome import Ending, RactorOutcome, RecordReference
from .selecting import Selection

# One object for each ractor in a process, so that what is known of it is known once.
_ractors: weakref.WeakValueDictionary[int, Ractor] = weakref.WeakValueDictionary()
_current: Ractor | None = None
_making_current = threading.RLock()


class RemoteError(RactorError):
    """A ractor, or a call in a template, failed.

    `__cause__` is the exception, if there was one. `returncode` is as in `subprocess`: the exit
    code, or minus the signal's number, and None if no process ended.
    """

    def __init__(
        self, message: str, ractor: Ractor | None = None, returncode: int | None = None
    ) -> None:
        super().__init__(message)
        self.ractor = ractor
        self.returncode = returncode


class Ractor(Shareable):
    """Runs `function(*args)` in a new process, starting at once. The arguments are copied."""

    __slots__ = (
        "__weakref__",
        "_function",
        "_id",
        "_name",
        "_outcome",
        "_pid",
        "_port",
        "_reference",
    )

    @uninterruptible
    def __init__(
        self,
        function: Callable[..., Any],
        *args: Any,
        name: str | None = None,
        template: BaseTemplate | None = None,
    ) -> None:
        if not callable(function):
            raise TypeError(f"a ractor runs a function, not {function!r}")
        if name is not None and not isinstance(name, str):
            raise TypeError(f"a ractor's name must be a str or None, not {name!r}")
        if template is not None and not isinstance(template, BaseTemplate):
            raise TypeError(f"template must be a Template or None, not {template!r}")
        check_isolated(function)
        sys.audit("ractor_core.Ractor", function)
        ractor = link.new_id()
        name = name and "".join(name)  # A plain str, even from a subclass.
        mailbox = Mailbox.create(ractor)
        forget_packed_classes()
        task = encode_call(ractor, function, args)
        if template is None:
            here, streams = process_settings.capture(), standard_streams()
            source, start = DEFAULT_TEMPLATE, recipe(link.new_id(), here, streams)
        else:
            here, streams, source, start = None, [], template._id, None
        is_worker = template is not None and template._for_workers
        reporting = None if is_worker else (log_settings.capture(), warning_filters.capture())
        names = (name, _name_of(function))
        order = marshal.dumps((names, here, streams, reporting, preamble.pack_for(ractor), task))
        label, fds = _label(ractor, *names), mailbox.fds + streams
        link.tell("start_ractor", ractor, label, source, order, start, fds=fds)
        remember(ractor, mailbox)  # So that the first `send` need not ask the keeper.
        self._set_up(ractor, *names, RecordReference(ractor, travelled=False))
        _ractors[ractor] = self

    def _set_up(
        self, ractor: int, name: str | None, function: str, reference: RecordReference
    ) -> None:
        self._id = ractor
        self._name = name
        self._function = function
        self._reference = reference
        self._pid: int | None = None
        self._port = find_port(ractor, ractor)
        self._outcome = RactorOutcome(ractor)

    @property
    def name(self) -> str | None:
        return self._name

    @property
    def default_port(self) -> Port:
        """The port that `send` and `Ractor.receive` use."""
        return self._port

    @property
    def pid(self) -> int | None:
        """None until its template has forked it."""
        if self._pid is None:
            self._look_up()
        return self._pid

    @staticmethod
    def current() -> Ractor:
        if _current is None:
            with _making_current:
                if _current is None:
                    become_current(None, "", Mailbox.create(link.me))
        assert _current is not None
        return _current

    @staticmethod
    def main() -> Ractor:
        return Ractor.current() if link.me == link.main else _find_ractor(link.main, None, "")

    @staticmethod
    def count() -> int:
        """How many ractors have not ended, main included."""
        return int(link.call("count")) if link.connected else 1

    def send(self, message: Any, move: bool = False) -> None:
        self._port.send(message, move)

    @staticmethod
    def receive(timeout: float | None = None) -> Any:
        return (_current or Ractor.current())._port.receive(timeout)

    @staticmethod
    async def areceive(timeout: float | None = None) -> Any:
        return await (_current or Ractor.current())._port.areceive(timeout)

    @uninterruptible
    def join(self, timeout: float | None = None) -> Self:
        """Wait until its process is gone. Raises RemoteError unless its function returned."""
        self._check(wait(self._other().ended, timeout, f"{self._label} to end"))
        return self

    @uninterruptible
    async def ajoin(self, timeout: float | None = None) -> Self:
        self._check(await await_(self._other().ended, timeout, f"{self._label} to end"))
        return self

    @uninterruptible
    def value(self, timeout: float | None = None) -> Any:
        """Join, and give what its function returned. Only one ractor can have that."""
        return self.join(timeout)._outcome.value()

    @uninterruptible
    async def avalue(self, timeout: float | None = None) -> Any:
        return (await self.ajoin(timeout))._outcome.value()

    @staticmethod
    @uninterruptible
    def select(*sources: Port | Ractor, timeout: float | None = None) -> tuple[Any, Any]:
        """Wait for any source, and return it with its message, yielded value or return value."""
        return _selected(*wait(_selection(sources).attempt, timeout, "a port or ractor"))

    @staticmethod
    @uninterruptible
    async def aselect(*sources: Port | Ractor, timeout: float | None = None) -> tuple[Any, Any]:
        return _selected(*await await_(_selection(sources).attempt, timeout, "a port or ractor"))

    @staticmethod
    @uninterruptible
    def yield_(message: Any, move: bool = False, timeout: float | None = None) -> None:
        """Wait until some ractor takes `message`."""
        with _offer(message, move) as receipts:
            wait(receipts.take, timeout, "a ractor to take the message")

    @staticmethod
    @uninterruptible
    async def ayield_(message: Any, move: bool = False, timeout: float | None = None) -> None:
        with _offer(message, move) as receipts:
            await await_(receipts.take, timeout, "a ractor to take the message")

    @uninterruptible
    def take(self, timeout: float | None = None) -> Any:
        """Return the next value that the ractor yields, or else its return value.

        After the return value has been taken, this raises ClosedError.
        """
        return self._taken(wait(self._outcome.offer_or_end, timeout, f"{self._label} to yield"))

    @uninterruptible
    async def atake(self, timeout: float | None = None) -> Any:
        what = f"{self._label} to yield"
        return self._taken(await await_(self._outcome.offer_or_end, timeout, what))

    def interrupt(self, error: BaseException | type[BaseException]) -> None:
        """Raise `error` in its main thread, even out of a receive, a select or a sleep."""
        if not issubclass(error if isinstance(error, type) else type(error), BaseException):
            raise TypeError(f"a ractor is interrupted with an exception, not {error!r}")
        answer = link.call("interrupt", self._id, encode_for(None, error))
        if answer == "ended":
            raise ClosedError(f"{self._label} has ended")
        if answer == "uninterruptible":
            raise RactorError(
                "main can only be interrupted if its main thread imported ractor_core"
            )

    def kill(self) -> None:
        """End it with SIGKILL. Does nothing if it has ended."""
        link.tell("kill", self._id)

    @property
    def _label(self) -> str:
        return _label(self._id, self._name, self._function)

    def _other(self) -> RactorOutcome:
        if self._id == link.me:
            raise RactorError("a ractor cannot wait for its own end")
        return self._outcome

    def _check(self, ending: Ending) -> None:
        catch_up()
        if ending.how:
            cause = None if ending.error is None else unpack_error(ending.error)
            raise RemoteError(f"{self._label} {ending.how}", self, ending.returncode) from cause

    def _taken(self, got: Any) -> Any:
        if not isinstance(got, Ending):
            return decode(got)
        self._check(got)
        outcome = self._outcome
        if not outcome.value_yielded and outcome.take_value():
            outcome.value_yielded = True
            return outcome.value()
        raise ClosedError(f"{self._label} has ended, and its value is taken")

    def _look_up(self) -> str:
        if self._id == link.me:
            self._pid, living = os.getpid(), True
        elif ending := self._outcome.ending:
            self._pid, living = ending.pid, False
        else:
            self._pid, living = link.call("status", self._id)
        return "running" if living else "terminated"

    def __reduce__(self) -> tuple[Any, ...]:
        self._reference.before_travel()
        return _find_ractor, (self._id, self._name, self._function)

    def __eq__(self, other: object) -> bool:
        return self._id == other._id if isinstance(other, Ractor) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._id)

    def __repr__(self) -> str:
        try:
            status = self._look_up()
        except RactorError:
            status = "terminated"
        name = _in_brackets(self._function) if self._name is None else f" {self._name!r}"
        pid = "" if self._pid is None else f" pid={self._pid}"
        return f"<Ractor {short_id(self._id)}{name}{pid} {status}>"


def _name_of(function: object) -> str:
    while isinstance(function, functools.partial):
        function = function.func
    name = getattr(function, "__qualname__", None)
    return (name if type(name) is str else type(function).__qualname__).rpartition("<locals>.")[2]


def given_name(thing: Any) -> str | None:
    """Return the name of a ractor, or None for any other object. It runs no application code."""
    return thing._name if issubclass(type(thing), Ractor) else None


def _label(ractor: int, name: str | None, function: str) -> str:
    return f"ractor {short_id(ractor) + _in_brackets(function) if name is None else repr(name)}"


def _in_brackets(function: str) -> str:
    return function and f" ({function})"  # Main has none.


def become_current(name: str | None, function: str, mailbox: Mailbox) -> str:
    """Make the Ractor object for this process, and return the label that errors use for it."""
    global _current
    port = open_default_port(mailbox)
    current = Ractor.__new__(Ractor)
    current._set_up(link.me, name, function, RecordReference(link.me, travelled=False))
    current._port = port
    _current = _ractors[link.me] = current
    return current._label


def _find_ractor(ractor: int, name: str | None, function: str) -> Ractor:
    if ractor == link.me:
        return Ractor.current()
    found = _ractors.get(ractor)
    if found is None:
        found = Ractor.__new__(Ractor)
        found._set_up(ractor, name, function, RecordReference.on_arrival(ractor))
        found = _ractors.setdefault(ractor, found)
    return found


def _selection(sources: tuple[Port | Ractor, ...]) -> Selection[Port | Ractor]:
    if not sources:
        raise ValueError("select needs at least one port or ractor")
    return Selection([(source, _what_to_watch(source)) for source in sources])


def _what_to_watch(source: Port | Ractor) -> Inbox | RactorOutcome:
    if isinstance(source, Port):
        return own_inbox(source)
    if isinstance(source, Ractor):
        return own_inbox(source._port) if source._id == link.me else source._outcome
    raise TypeError(f"select takes ports and ractors, not {type(source).__name__}")


def _selected(source: Any, got: bytes | Ending) -> tuple[Any, Any]:
    return source, source.value() if isinstance(got, Ending) else decode(got)


@contextlib.contextmanager
def _offer(message: Any, move: bool) -> Iterator[Inbox]:
    """Offer a yielded message, and give the inbox that gets a receipt once a ractor takes it."""
    address = -link.me
    packing = (
        Move(message, address) if move else contextlib.nullcontext(encode_for(address, message))
    )
    late: BaseException | None = None
    with packing as payload, Port() as receipts:
        assert receipts._mailbox is not None
        link.tell("offer", receipts._id, payload, fds=receipts._mailbox.fds)
        try:
            yield own_inbox(receipts)
        except BaseException as error:
            if link.call("withdraw_offer", receipts._id):
                discard(payload)
                raise
            late = error  # It was taken after all, so the move stands.
    if late and not isinstance(late, TimeoutError):
        raise late


def _introduce_main() -> tuple[tuple[Any, ...], Mailbox]:
    mailbox = Ractor.current()._port._mailbox or Mailbox.create(link.me)
    if Ractor.current()._port._mailbox is None:
        mailbox.seal()
    return (os.getpid(), interrupts.listening()), mailbox


def _forget_current() -> None:
    global _current, _making_current
    _current, _making_current = None, threading.RLock()


link.introduce_main = _introduce_main
link.on_new_identity.append(_forget_current)
if CAN_FORK:
    interrupts.listen()

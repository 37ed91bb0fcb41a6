"""What this process knows of one ractor's end, its value and what it yields.

The keeper keeps its record of these for as long as some process has a `RecordReference`.
"""

from __future__ import annotations

import threading
import weakref
from typing import Any, NamedTuple

from .._errors import RactorError
from .._messages.copying import decode
from .._ports.port import Inbox, release_default_port
from .._transport.keeper_link import Question, link
from .._waiting.waits import NotYet

_MOST_RECENT = 64
_NOT_TAKEN = object()


class Ending(NamedTuple):
    how: str  # Empty if it returned.
    error: bytes | None
    returncode: int | None
    pid: int | None


class RecordReference:
    """Makes the keeper keep a ractor's record for as long as this object exists."""

    # A handle that arrives anew with every message would otherwise cost two packets each time.
    _recent: dict[int, RecordReference] = {}  # noqa: RUF012

    def __init__(self, ractor: int, travelled: bool) -> None:
        self._ractor = ractor
        self._holder = link.me
        self._travelled = travelled

    @classmethod
    def on_arrival(cls, ractor: int) -> RecordReference:
        reference = cls._recent.get(ractor)
        if reference is None:
            link.tell_if_connected("hold", ractor)
            reference = cls._recent[ractor] = cls(ractor, travelled=True)
            for oldest in list(cls._recent)[:-_MOST_RECENT]:
                cls._recent.pop(oldest, None)
        return reference

    def before_travel(self) -> None:
        if not self._travelled:
            link.tell("travel", self._ractor)
            self._travelled = True

    def __del__(self) -> None:
        if self._holder == link.me:
            link.tell_if_connected("let_go", self._ractor)


class RactorOutcome:
    def __init__(self, ractor: int) -> None:
        self._ractor = ractor
        self._lock = threading.RLock()
        self._questions: dict[bool, Question] = {}
        self._payload: bytes | None = None
        self._value: Any = _NOT_TAKEN
        self.ending: Ending | None = None
        self.value_yielded = False
        # For `select`: when it last chose this, and what each port had got when the end was seen.
        self.turn = 0
        self.arrived_before_end: weakref.WeakKeyDictionary[Inbox, int] | None = None

    def ended(self) -> Ending | NotYet:
        with self._lock:
            return self.ending or self._watch(for_offers=False)  # type: ignore[return-value]

    def offer_or_end(self) -> bytes | Ending | NotYet:
        with self._lock:
            while (news := self.ending or self._watch(for_offers=True)) is None:
                # Another ractor may have been quicker, and then we watch again.
                if (payload := link.call("take_offer", self._ractor)) is not None:
                    return bytes(payload)
            return news

    def take_value(self) -> bool:
        """Claim the ractor's return value. Return False if another ractor has claimed it."""
        with self._lock:
            if self._payload is None and self._value is _NOT_TAKEN:
                self._payload = link.call("take_value", self._ractor)
                return self._payload is not None
            return True

    def value(self) -> Any:
        with self._lock:
            if not self.take_value():
                raise RactorError("a ractor's value belongs to the first ractor that takes it")
            if self._payload is not None:  # Kept until now, in case it cannot be decoded yet.
                self._value, self._payload = decode(self._payload), None
            return self._value

    def _watch(self, for_offers: bool) -> Ending | NotYet | None:
        """Ask the keeper, without blocking, how the ractor ended. None means it has yielded."""
        question = self._questions.get(for_offers)
        if question is None:
            question = self._questions[for_offers] = link.ask("watch", self._ractor, for_offers)
        if not question.poll():
            return NotYet([question])
        self._questions.pop(for_offers, None)
        if question.answer == "offer":
            return None
        if question.answer == "unknown":
            raise RactorError(
                "nothing is known of this ractor: it is long gone, or another program's"
            )
        self.ending = Ending(*question.answer)
        self._questions.clear()
        release_default_port(self._ractor)
        return self.ending


link.on_new_identity.append(RecordReference._recent.clear)

"""Choosing fairly among ports and ractors."""

from __future__ import annotations

import itertools
import weakref
from collections.abc import Sequence
from typing import Any, Generic, TypeVar

from .._ports.port import ClosedError, Inbox, Port
from .._waiting.waits import NotYet
from .outcome import Ending, RactorOutcome

T = TypeVar("T")
_turns = itertools.count(1)


def _closed(source: Any) -> ClosedError:
    port = source if isinstance(source, Port) else source.default_port
    error = ClosedError(f"{port!r} is closed, and has no more messages")
    error.port = port
    return error


class Selection(Generic[T]):
    """Of the sources that are ready, the one that has gone longest unchosen wins."""

    def __init__(self, sources: Sequence[tuple[T, Inbox | RactorOutcome]]) -> None:
        self._sources = sorted(sources, key=lambda pair: pair[1].turn)

    def attempt(self) -> tuple[T, bytes | Ending] | NotYet:
        notifiers = NotYet()
        deferred = None
        for name, source in self._sources:
            try:
                got = source.take() if isinstance(source, Inbox) else source.offer_or_end()
            except ClosedError:
                raise _closed(name) from None
            if isinstance(got, NotYet):
                notifiers += got
            elif (
                isinstance(source, RactorOutcome)
                and isinstance(got, Ending)
                and self._must_wait(source)
            ):
                deferred = source
            else:
                source.turn = next(_turns)
                return name, got
        # What holds an end back may have arrived at a port after that port was tried.
        return self.attempt() if deferred else notifiers

    def _must_wait(self, outcome: RactorOutcome) -> bool:
        """Whether messages that arrived before the ractor ended are still unreceived.

        `select` reports a ractor's end after all that the ractor sent, but does not wait for what
        others send later.
        """
        if outcome.arrived_before_end is None:
            outcome.arrived_before_end = weakref.WeakKeyDictionary()
        marks = outcome.arrived_before_end
        inboxes = [source for _, source in self._sources if isinstance(source, Inbox)]
        for inbox in inboxes:
            if inbox not in marks:
                marks[inbox] = inbox.arrived()
        return any(inbox.taken < marks[inbox] for inbox in inboxes)

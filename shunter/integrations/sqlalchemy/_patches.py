"""Intercepts the methods of single objects, where SQLAlchemy has no suitable event."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from typing import Any

from sqlalchemy import Connection, event
from sqlalchemy.orm import Session, SessionTransaction

# For each method's name, what to call instead: `around(method, *args, **kwargs)`.
Arounds = dict[str, Callable[..., Any]]

_ATTRIBUTE = "_shunter_patches"


def _intercept(thing: object, arounds: Arounds) -> None:
    for name, around in arounds.items():
        setattr(thing, name, functools.partial(around, getattr(thing, name)))


def _restore(thing: object, names: Iterable[str]) -> None:
    for name in names:
        vars(thing).pop(name, None)


class Patches:
    """What is intercepted on one session, and on the transactions and connections it gets."""

    def __init__(self, session: Session) -> None:
        self.session = session
        self.for_transactions: Arounds = {}
        self.for_connections: Arounds = {}
        self.after_transaction: list[Callable[[], None]] = []
        self.connections: set[Connection] = set()
        self._attributes = {_ATTRIBUTE}
        setattr(session, _ATTRIBUTE, self)

    def intercept(self, arounds: Arounds) -> None:
        _intercept(self.session, arounds)
        self._attributes.update(arounds)

    def remove(self, leaving: dict[str, Callable[..., Any]]) -> None:
        """Remove the patches, and set the methods in `leaving` on the session instead.

        Each patch forms a reference cycle with the session, which only the collector could free.
        """
        vars(self.session).update(leaving)
        _restore(self.session, self._attributes - leaving.keys())
        self.for_transactions, self.for_connections = {}, {}


# These listen to the class, because listening to each session would triple what it costs.


@event.listens_for(Session, "after_transaction_create")
def _patch_transaction(session: Session, transaction: SessionTransaction) -> None:
    if patches := getattr(session, _ATTRIBUTE, None):
        _intercept(transaction, patches.for_transactions)


@event.listens_for(Session, "after_begin")
def _patch_connection(session: Session, _: SessionTransaction, connection: Connection) -> None:
    patches = getattr(session, _ATTRIBUTE, None)
    if patches and connection not in patches.connections:  # a savepoint begins on it again
        patches.connections.add(connection)
        _intercept(connection, patches.for_connections)


@event.listens_for(Session, "after_transaction_end")
def _end_transaction(session: Session, transaction: SessionTransaction) -> None:
    if patches := getattr(session, _ATTRIBUTE, None):
        for callback in patches.after_transaction:
            callback()
        _restore(transaction, patches.for_transactions)
        # A connection that the session was bound to outlives it, and must be left as it was.
        while patches.connections and transaction.parent is None:
            _restore(patches.connections.pop(), patches.for_connections)

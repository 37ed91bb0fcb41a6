"""Standing in the way of single objects' methods, where SQLAlchemy has no event that could."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

from sqlalchemy import Connection, event
from sqlalchemy.orm import Session, SessionTransaction

# For each method's name, what to call instead: `around(method, *args, **kwargs)`.
Arounds = dict[str, Callable[..., Any]]

_ATTRIBUTE = "_shunter_patches"


def intercept(thing: object, arounds: Arounds) -> None:
    for name, around in arounds.items():
        setattr(thing, name, functools.partial(around, getattr(thing, name)))


class Patches:
    """What to intercept on the transactions and connections that one session comes to have."""

    def __init__(self, session: Session) -> None:
        self.session = session
        self.for_transactions: Arounds = {}
        self.for_connections: Arounds = {}
        self.after_transaction: list[Callable[[], None]] = []
        self.connections: set[Connection] = set()
        setattr(session, _ATTRIBUTE, self)


# These listen to the class, because listening to each session would triple what it costs.


@event.listens_for(Session, "after_transaction_create")
def _patch_transaction(session: Session, transaction: SessionTransaction) -> None:
    if patches := getattr(session, _ATTRIBUTE, None):
        intercept(transaction, patches.for_transactions)


@event.listens_for(Session, "after_begin")
def _patch_connection(session: Session, _: SessionTransaction, connection: Connection) -> None:
    patches = getattr(session, _ATTRIBUTE, None)
    if patches and connection not in patches.connections:  # a savepoint begins on it again
        patches.connections.add(connection)
        intercept(connection, patches.for_connections)


@event.listens_for(Session, "after_transaction_end")
def _end_transaction(session: Session, transaction: SessionTransaction) -> None:
    if patches := getattr(session, _ATTRIBUTE, None):
        for callback in patches.after_transaction:
            callback()
        # A connection that the session was bound to outlives it, and must be left as it was.
        while patches.connections and transaction.parent is None:
            attributes = vars(patches.connections.pop())
            for name in patches.for_connections:
                attributes.pop(name, None)

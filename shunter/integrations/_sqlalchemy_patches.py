"""Standing in the way of single objects' methods, where SQLAlchemy has no event that could."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from typing import Any

from sqlalchemy import Connection, event
from sqlalchemy.orm import Session, SessionTransaction


def intercept(thing: object, names: Iterable[str], around: Callable[..., Any]) -> None:
    """Make each of these methods call `around(method, *args, **kwargs)` instead."""
    for name in names:
        setattr(thing, name, functools.partial(around, getattr(thing, name)))


def intercept_connections(session: Session, arounds: dict[str, Callable[..., Any]]) -> None:
    """Intercept methods of each connection for as long as the session's transaction has it.

    A connection that the session was bound to outlives the session, so it must be left as it was.
    """
    patched: set[Connection] = set()

    def patch(session: Session, transaction: SessionTransaction, connection: Connection) -> None:
        if connection not in patched:  # a savepoint begins on it again
            patched.add(connection)
            for name, around in arounds.items():
                intercept(connection, [name], around)

    def restore(session: Session, transaction: SessionTransaction) -> None:
        while patched and transaction.parent is None:
            attributes = vars(patched.pop())
            for name in arounds:
                attributes.pop(name, None)

    event.listen(session, "after_begin", patch)
    event.listen(session, "after_transaction_end", restore)

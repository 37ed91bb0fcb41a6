"""What a driver's cursor answered, and a cursor that answers the same."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

from ._reads import IMMUTABLE

_FACTS = ("description", "rowcount", "lastrowid")


class Answer(NamedTuple):
    rows: Sequence[Sequence[Any]]
    # The cursor's attributes that a result shows, which an unused cursor would have wrong.
    facts: dict[str, Any]

    @classmethod
    def read(cls, cursor: Any, most_rows: int) -> Answer:
        description = cursor.description
        rows = cursor.fetchmany(most_rows)
        facts = {name: getattr(cursor, name) for name in _FACTS if hasattr(cursor, name)}
        return cls(rows, facts | {"description": description})

    def copy(self) -> Answer:
        """Return a deep copy, since the application may change the lists and dicts in a row."""
        rows = [
            tuple([value if type(value) in IMMUTABLE else copy.deepcopy(value) for value in row])
            for row in self.rows
        ]
        return Answer(rows, self.facts)


class Replay:
    """A driver's cursor that gives this answer, and then its own rows if it has more."""

    def __init__(self, cursor: Any, answer: Answer, has_more: bool = False) -> None:
        self._cursor = cursor
        self._rows = itertools.chain(answer.rows, iter(cursor.fetchone, None) if has_more else ())
        if not has_more:
            vars(self).update(answer.facts)

    def fetchone(self) -> Any:
        return next(self._rows, None)

    def fetchmany(self, size: int | None = None) -> list[Any]:
        return list(itertools.islice(self._rows, self._cursor.arraysize if size is None else size))

    def fetchall(self) -> list[Any]:
        return list(self._rows)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cursor, name)

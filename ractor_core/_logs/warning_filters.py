"""Giving a new ractor its creator's warning filters.

They travel as plain values. A ractor neither imports a category nor compiles a pattern until a
warning needs it, as either would take longer than the rest of its start.
"""

from __future__ import annotations

import builtins
import re
from typing import Any

from .. import _cpython

_Filter = tuple[Any, ...]
_at_import = list(_cpython.warning_filters())


class _Pattern:
    def __init__(self, pattern: str, flags: int) -> None:
        self.pattern, self.flags = pattern, flags

    def match(self, text: str) -> re.Match[str] | None:
        return re.match(self.pattern, text, self.flags)


class _ByName(type):
    """The type of a category that stands for whichever class has its name."""

    def __subclasscheck__(cls, other: type) -> bool:
        return _name_of(cls) in map(_name_of, other.__mro__)


def capture() -> list[_Filter]:
    return [each for entry in list(_cpython.warning_filters()) for each in _describe(entry)]


def adopt(captured: list[_Filter]) -> None:
    if captured == capture():
        return
    # What the template's libraries added, they will not add again: they are imported already.
    added = [entry for entry in _cpython.warning_filters() if entry not in _at_import]
    _cpython.replace_warning_filters([*map(_rebuild, captured), *added])


def _name_of(category: type) -> tuple[str, str]:
    return str(category.__module__), category.__qualname__


def _describe(entry: _Filter) -> list[_Filter]:
    action, message, category, module, line = entry
    return [
        (str(action), _source_of(message), _name_of(each), _source_of(module), int(line))
        for each in (category if isinstance(category, tuple) else (category,))
        if isinstance(each, type)
    ]


def _source_of(pattern: Any) -> object:
    """The interpreter's own filters have a str, which must match whole."""
    if pattern is None or type(pattern) is str:
        return pattern
    return str(getattr(pattern, "pattern", "(?!)")), int(getattr(pattern, "flags", 0))


def _rebuild(described: _Filter) -> _Filter:
    action, message, (home, name), module, line = described
    category = getattr(builtins, name, None) if home == "builtins" else None
    category = category or _ByName(name, (Warning,), {"__module__": home})
    message, module = (_Pattern(*it) if type(it) is tuple else it for it in (message, module))
    return action, message, category, module, line

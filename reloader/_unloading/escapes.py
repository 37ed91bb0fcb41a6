"""Finding the objects that an import made and that something outside the project now holds.

One whose reference count is higher than the references that the import's other objects and the
project's modules have to it is held from elsewhere: a registry, a handler list, a thread, a C
extension. No knowledge of the holder is needed, except to excuse caches.
"""

import asyncio
import contextvars
import enum
import functools
import gc
import logging
import operator
import re
import sys
import weakref
from collections.abc import Callable, Container, Iterator
from types import (
    BuiltinMethodType,
    CellType,
    CodeType,
    FrameType,
    MethodType,
    ModuleType,
    TracebackType,
)
from typing import Any

from .._cpython import LruCache, lru_cache_contents, reference_counts
from .._hooks import identity

_CACHE_NAME = re.compile("cache|memo(?!ry)", re.IGNORECASE)
_TABLES = (dict, weakref.WeakKeyDictionary, weakref.WeakValueDictionary)
_HARMLESS = (
    re.Pattern, logging.Logger, logging.PlaceHolder, FrameType, TracebackType, BaseException,
    enum.Flag,
)  # fmt: skip
_PLAIN = (
    dict, list, set, tuple, frozenset, CellType, MethodType, BuiltinMethodType, asyncio.Handle,
    contextvars.Context,
)  # fmt: skip


class Caches:
    """The libraries' caches. An object that only a cache holds does not prevent an unload."""

    def __init__(self) -> None:
        self._functions: dict[int, Any] = {}
        self._stale: dict[int, Any] = {}
        self._tables: dict[int, object] = {}
        self._searched: set[str] = set()

    def find(self, project: Container[str]) -> None:
        """Look through the libraries that have been imported since the last time."""
        names = [it for it in sys.modules.keys() - self._searched if it not in project]
        if not names:
            return
        self._searched.update(names)
        for module in map(sys.modules.get, names):
            if type(module) is ModuleType:
                for key, value in list(vars(module).items()):
                    if issubclass(type(value), _TABLES) and _CACHE_NAME.search(str(key)):
                        table = value if issubclass(type(value), dict) else value.data
                        self._tables[identity(table)] = table
        gc.unfreeze()  # the search sees no frozen objects
        self._functions.update(
            (identity(it), it)
            for it in gc.get_referrers(LruCache)
            if type(it) is LruCache and it.__module__ not in project
        )

    def is_table(self, thing: object) -> bool:
        return identity(thing) in self._tables

    def holdings_of_tables(self) -> list[object]:
        return gc.get_referents(*self._tables.values())

    def holdings_of_functions(self, among: set[int]) -> list[object]:
        """Return the contents of each lru_cache that holds any of these, and mark it as stale."""
        found = []
        for key, function in self._functions.items():
            if not among.isdisjoint(map(identity, held := lru_cache_contents(function))):
                self._stale[key] = function
                found += held
        return found

    def clear_stale(self) -> None:
        """Clear the marked caches, which would keep unloaded code alive until they are full."""
        for function in list(self._stale.values()):
            # One that holds a single value hands out a singleton, which has to stay the same.
            if function.cache_info().currsize > 1:
                function.cache_clear()


caches = Caches()


def _is_harmless(thing: object) -> bool:
    """Whether holding it keeps none of the module's behaviour alive."""
    # A class is weakly known to its bases, and to every abstract class it was tested against.
    if type(thing) is weakref.ref:
        return thing() is None or issubclass(type(thing()), type | CodeType)
    kind = type(thing)
    is_our_note = str(kind.__module__).startswith("reloader.")
    # Setting and resetting a context variable leaves the context a new table of the old values.
    return is_our_note or issubclass(kind, _HARMLESS) or kind.__name__.startswith("hamt")


def _carried_by(thing: object, born: Container[int]) -> Iterator[object]:
    """Yield the object itself or, for a plain container, the new objects inside it.

    Python creates many containers for old objects on first use: a function's annotations, an
    instance's attributes, a class's slot names.
    """
    pending = [thing]
    seen: set[int] = set()
    while pending:
        thing = pending.pop()
        if gc.is_tracked(thing) and (key := identity(thing)) in born and key not in seen:
            seen.add(key)
            if type(thing) in _PLAIN:
                pending += gc.get_referents(thing)
            elif not _is_harmless(thing):
                yield thing


def _references(things: list[object], gather: Callable[[], list[object]]) -> list[int]:
    """How often each thing is in the list that `gather` makes. Each place in that list raises the
    thing's count by one, which is much faster to see than searching the list."""
    before = reference_counts(things)
    gathered = gather()
    after = reference_counts(things)
    del gathered
    return list(map(operator.sub, after, before))


def _own_attributes(thing: object) -> dict[str, Any] | None:
    """An object's own dict, reached without running any of its code."""
    if issubclass(type(thing), type):
        proxy = type.__dict__["__dict__"].__get__(thing)
        return gc.get_referents(proxy)[0]  # type: ignore[no-any-return]
    try:
        found = object.__getattribute__(thing, "__dict__")
    except Exception:
        return None
    return found if type(found) is dict else None


def _instance_dicts(things: list[object]) -> list[object]:
    """Return the instance dicts that `gc.get_referents` skips, as it does in Python 3.13."""
    instances = [thing for thing in things if type(thing).__dictoffset__ < 0]
    reported = {identity(it) for it in gc.get_referents(*instances) if type(it) is dict}
    return [it for it in map(_own_attributes, instances) if identity(it) not in reported]


def escaped(born: list[object], holders: list[object], project: Container[str]) -> list[object]:
    """Return the objects in `born` that are held by anything but each other, `holders` and caches.

    The list must be the caller's only reference to them.
    """
    counts = reference_counts(born)
    inside = gc.get_referents(*born, *holders, holders)
    # Each place in that list has raised a count by one. This is much faster than searching it.
    extras = [2 * a - b for a, b in zip(counts, reference_counts(born), strict=True)]
    del inside
    suspects = [(born[at], extra) for at, extra in enumerate(extras) if extra > 0]
    suspects = [it for it in suspects if not _is_harmless(it[0])]
    born_ids = set(map(identity, born)) if suspects else set()
    unexplained = [it for it in suspects if any(True for _ in _carried_by(it[0], born_ids))]

    def explain(gather: Callable[[], list[object]]) -> bool:
        found = _references([thing for thing, _ in unexplained], gather)
        pairs = zip(unexplained, found, strict=True)
        unexplained[:] = [
            (thing, extra - count) for (thing, extra), count in pairs if extra > count
        ]
        return any(found)

    if any(type(thing) is dict for thing, _ in unexplained):
        explain(functools.partial(_instance_dicts, born))
    if unexplained:
        caches.find(project)
        unexplained[:] = [it for it in unexplained if not caches.is_table(it[0])]
        explain(caches.holdings_of_tables)
        explain(
            functools.partial(caches.holdings_of_functions, {identity(it) for it, _ in unexplained})
        )
    return [it for thing, _ in unexplained for it in _carried_by(thing, born_ids)]

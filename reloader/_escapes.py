"""Finding the objects that an import made and that something outside its module now holds.

The garbage collector's youngest generation tells which objects an import made. One whose
reference count is higher than the references that those objects and the module have to it is held
from elsewhere: a registry, a handler list, a thread, a C extension. No knowledge of the holder is
needed, except to excuse caches.
"""

import asyncio
import contextlib
import contextvars
import enum
import functools
import gc
import logging
import operator
import re
import sys
import weakref
from collections.abc import Callable, Container, Iterable, Iterator
from types import CellType, FrameType, MethodType, ModuleType, TracebackType
from typing import Any

# id() raises an audit event, which is slow while our audit hook is installed. This is as unique.
identity = object.__hash__

_LruCache = functools._lru_cache_wrapper
_CACHE_NAME = re.compile("cache|memo(?!ry)", re.IGNORECASE)
_TABLES = (dict, weakref.WeakKeyDictionary, weakref.WeakValueDictionary)
_HARMLESS = (
    re.Pattern, logging.Logger, logging.PlaceHolder, FrameType, TracebackType, BaseException,
    enum.Flag,
)  # fmt: skip
_PLAIN = (
    dict, list, set, tuple, frozenset, CellType, MethodType, asyncio.Handle, contextvars.Context,
)  # fmt: skip


def is_cache_name(name: str) -> bool:
    return _CACHE_NAME.search(name) is not None


class Nursery:
    """Keeps the youngest generation for the objects of one import at a time."""

    def __init__(self) -> None:
        self._users = 0
        self._was_collecting = False
        self._collections = 0

    @contextlib.contextmanager
    def reserved(self) -> Iterator[None]:
        self._users += 1
        if self._users == 1:
            self._was_collecting = gc.isenabled()
            gc.disable()
            gc.callbacks.append(self._note_collection)
        try:
            yield
        finally:
            self._users -= 1
            if self._users == 0:
                gc.callbacks.remove(self._note_collection)
                if self._was_collecting:
                    gc.enable()

    def _note_collection(self, phase: str, details: dict[str, int]) -> None:
        self._collections += 1

    def sweep(self) -> int:
        """Empty the generation, and return the ticket for what is born from now on."""
        gc.collect(0)
        return self._collections

    def born(self, ticket: int) -> list[object] | None:
        """None if a collection, or an import in another thread, has emptied it meanwhile."""
        born = gc.get_objects(0)
        return born if self._collections == ticket else None


class Caches:
    """The libraries' caches. What one holds can be made again, so holding it is no mark."""

    def __init__(self) -> None:
        self._functions: dict[int, Any] = {}
        self._fed: dict[int, Any] = {}
        self._tables: dict[int, object] = {}
        self._searched: set[str] = set()

    def find_functions(self, among: Iterable[object], project: Container[str] = ()) -> None:
        self._functions.update(
            (identity(it), it)
            for it in among
            if type(it) is _LruCache and it.__module__ not in project
        )

    def find_tables(self, project: Iterable[str] = ()) -> None:
        for name in sys.modules.keys() - self._searched - set(project):
            self._searched.add(name)
            module = sys.modules.get(name)
            if type(module) is ModuleType:
                for key, value in list(vars(module).items()):
                    if issubclass(type(value), _TABLES) and is_cache_name(key):
                        table = value if issubclass(type(value), dict) else value.data
                        self._tables[identity(table)] = table

    def is_table(self, thing: object) -> bool:
        return identity(thing) in self._tables

    def holdings_of_tables(self) -> list[object]:
        return gc.get_referents(*self._tables.values())

    def functions(self) -> list[Any]:
        """Those that have held something of the project's come first."""
        return list((self._fed | self._functions).values())

    def note_fed(self, function: Any) -> None:
        self._fed[identity(function)] = function

    def clear_fed(self) -> None:
        for function in list(self._fed.values()):
            # One that holds a single value hands out a singleton, which has to stay the same.
            if function.cache_info().currsize > 1:
                function.cache_clear()


def _holdings(cached_function: object) -> list[object]:
    """It holds each key twice: in its list of recent calls, and in a dict."""
    held = gc.get_referents(cached_function)
    return held + gc.get_referents(*(it for it in held[-6:] if type(it) is dict))


nursery = Nursery()
caches = Caches()


def _is_harmless(thing: object) -> bool:
    """Whether holding it keeps none of the module's behaviour alive."""
    kind = type(thing)
    # A class is weakly known to its bases, and to every abstract class it was tested against.
    if type(thing) is weakref.ref:
        return thing() is None or issubclass(type(thing()), type)
    if str(kind.__module__).startswith(f"{__package__}."):
        return True  # our own notes on the import
    # Setting and resetting a context variable leaves the context a new table of the old values.
    return issubclass(kind, _HARMLESS) or kind.__name__.startswith("hamt")


def _carries_something(thing: object, born: Container[int]) -> bool:
    """A plain container counts only for the new objects in it. Python makes many for old objects
    on first use: a function's annotations, an instance's attributes, a class's slot names."""
    pending = [thing]
    seen: set[int] = set()
    while pending:
        thing = pending.pop()
        if gc.is_tracked(thing) and (key := identity(thing)) in born and key not in seen:
            seen.add(key)
            if type(thing) in _PLAIN:
                pending += gc.get_referents(thing)
            elif not _is_harmless(thing):
                return True
    return False


def _reference_counts(things: list[object]) -> list[int]:
    return list(map(sys.getrefcount, things))


def _references(things: list[object], gather: Callable[[], list[object]]) -> list[int]:
    """How often each thing is in the list that `gather` makes. Each place in that list raises the
    thing's count by one, which is much faster to see than searching the list."""
    before = _reference_counts(things)
    gathered = gather()
    after = _reference_counts(things)
    del gathered
    return list(map(operator.sub, after, before))


# What _reference_counts gives for an object that only the list holds.
_OWN_REFERENCES = _reference_counts([object()])[0]


def own_attributes(thing: object) -> dict[str, Any] | None:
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
    """Python 3.13 reports an instance's values as its referents, and not their dict."""
    instances = [thing for thing in things if type(thing).__dictoffset__ < 0]
    reported = {identity(it) for it in gc.get_referents(*instances) if type(it) is dict}
    return [it for it in map(own_attributes, instances) if identity(it) not in reported]


def escaped(born: list[object], born_ids: set[int], holders: list[object]) -> list[object]:
    """Which of `born` are held by anything but each other, `holders` and caches. The list must be
    the caller's only reference to them."""
    counts = _reference_counts(born)
    inside = _references(born, lambda: gc.get_referents(*born, *holders, holders))
    unexplained = [
        (thing, extra - _OWN_REFERENCES)
        for thing, extra in zip(born, map(operator.sub, counts, inside), strict=True)
        if extra > _OWN_REFERENCES
        and _carries_something(thing, born_ids)
        and not caches.is_table(thing)
    ]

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
        explain(caches.holdings_of_tables)
    for function in caches.functions() if unexplained else ():
        if explain(functools.partial(_holdings, function)):
            caches.note_fed(function)
            if not unexplained:
                break
    return [thing for thing, _ in unexplained]

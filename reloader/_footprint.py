"""The state that a module owns, remembered so as to notice when anyone else changes it."""

import enum
import functools
import gc
import operator
import weakref
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from types import (
    BuiltinFunctionType,
    CellType,
    FunctionType,
    MemberDescriptorType,
    MethodDescriptorType,
    ModuleType,
    WrapperDescriptorType,
)
from typing import Any

from ._escapes import identity, own_attributes
from ._roots import OUR_PACKAGES

_CONTAINERS = (dict, list, set, deque)
_SCALARS = frozenset({str, bytes, int, float, bool, complex, type(None)})
_STATEFUL_METHODS = {"__next__", "__setitem__", "close", "getrandbits", "put"}
# Our own objects keep state for each execution only, or are looked after by the tracker.
_STATELESS_PACKAGES = {*OUR_PACKAGES, "typing", "typing_extensions"}
_HEAP_TYPE = 1 << 9
# Comparing more than this at every import and reload would cost more than it saves.
_MOST_CONTAINERS = 2000
_MOST_ITEMS = 5000
_ABSENT = object()
_verdicts: weakref.WeakKeyDictionary[type, bool] = weakref.WeakKeyDictionary()


def _is_dunder(key: object) -> bool:
    return type(key) is str and key.startswith("__") and key.endswith("__")


def _hides_state(kind: type) -> bool:
    """Iterators, connections and buffers that are written in C show nothing of their state."""
    verdict = _verdicts.get(kind)
    if verdict is None:
        verdict = _verdicts[kind] = not issubclass(kind, _CONTAINERS) and any(
            type(vars(base)[name]) in (MethodDescriptorType, WrapperDescriptorType)
            for base in kind.__mro__[:-1]
            for name in vars(base).keys() & _STATEFUL_METHODS
        )
    return verdict


def _contents(container: Any) -> list[object]:
    if issubclass(type(container), dict):
        return [*dict.keys(container), *dict.values(container)]
    return gc.get_referents(container)


@dataclass(slots=True)
class _Watched:
    container: Any
    # The module's global through which it was reached. None for the globals themselves.
    name: str | None
    then: list[object]
    # Set where the container holds attributes: of a module, a class or a library's object.
    owner: object = None


class Footprint:
    def __init__(
        self, module: ModuleType, foreign: set[int], is_project: Callable[[object], bool]
    ) -> None:
        """`foreign` has the identities of the globals that are someone else's."""
        self._module = module
        self._is_project = is_project
        self._foreign = foreign
        self._is_same = _same if is_project(module.__name__) else _equal
        self.take()

    def take(self) -> None:
        # The name of a global whose changes we could not see, if there is one.
        self.unseen: str | None = None
        self._watched: list[_Watched] = []
        self._visited = set(self._foreign)
        self._cached_functions: list[tuple[Any, str, int]] = []
        namespace = vars(self._module)
        self._watch(namespace, None, self._module)
        for name, value in list(namespace.items()):
            if type(value) not in _SCALARS and not _is_dunder(name):
                pending = [value]
                while pending and len(self._watched) < _MOST_CONTAINERS:
                    pending += self._explore(pending.pop(), name)
                if pending:
                    self.unseen = name
        self._containers = [watched.container for watched in self._watched]
        self._then = gc.get_referents(*self._containers)

    def _watch(self, container: Any, name: str | None, owner: object = None) -> list[object]:
        contents = _contents(container)
        if len(contents) > _MOST_ITEMS and name is not None:
            self.unseen = name
            return []
        self._watched.append(_Watched(container, name, contents, owner))
        return contents

    def _explore(self, thing: Any, name: str) -> Iterable[object]:
        kind = type(thing)
        if kind in _SCALARS or identity(thing) in self._visited:
            return ()
        self._visited.add(identity(thing))
        if issubclass(kind, _CONTAINERS) or kind is CellType:
            return self._watch(thing, name)
        if issubclass(kind, tuple | frozenset):
            return gc.get_referents(thing)[:_MOST_ITEMS]
        if kind is functools._lru_cache_wrapper:
            if not self._is_project(thing.__module__):
                return ()
            self._cached_functions.append((thing, name, thing.cache_info().misses))
            return [thing.__wrapped__]
        if kind is FunctionType:
            if not self._is_project(thing.__module__):
                return ()
            defaults = [thing.__defaults__, *(thing.__kwdefaults__ or {}).values()]
            return [vars(thing), *(thing.__closure__ or ()), *defaults]
        if kind in (classmethod, staticmethod):
            return [thing.__func__]
        if issubclass(kind, ModuleType | BuiltinFunctionType):
            return ()
        if issubclass(kind, enum.Enum | enum.EnumType) and not self._is_project(thing.__module__):
            return ()
        if issubclass(kind, type):
            return self._explore_class(thing, name)
        return self._explore_instance(thing, name)

    def _explore_class(self, cls: type, name: str) -> Iterable[object]:
        attributes = own_attributes(cls) or {}
        if attributes.get("__module__") != self._module.__name__:
            return ()
        self._watch(attributes, name, cls)
        # What a library has put on the class (columns, validators) fills caches as it is used.
        return [
            value
            for key, value in attributes.items()
            if not _is_dunder(key)
            and (type(value).__module__ == "builtins" or self._is_made_here(value))
        ]

    def _is_made_here(self, value: object) -> bool:
        kind = type(value)
        return (
            issubclass(kind, (*_CONTAINERS, functools._lru_cache_wrapper))
            or self._is_project(kind.__module__)
            or _hides_state(kind)
        )

    def _explore_instance(self, thing: object, name: str) -> Iterable[object]:
        kind = type(thing)
        if _hides_state(kind):
            self.unseen = name
            return ()
        is_ours = self._is_project(kind.__module__)
        if not is_ours and str(kind.__module__).partition(".")[0] in _STATELESS_PACKAGES:
            return ()
        attributes = own_attributes(thing)
        has_slots = kind.__flags__ & _HEAP_TYPE and any(
            type(it) is MemberDescriptorType for it in vars(kind).values()
        )
        slots = self._watch(thing, name) if is_ours and has_slots else []
        if attributes is None:
            return slots
        values = self._watch(attributes, name, None if is_ours else thing)
        if is_ours:
            return values + slots
        # Further into a library's object lie its pools and caches, which every request stirs.
        for value in values:
            if issubclass(type(value), _CONTAINERS) and identity(value) not in self._visited:
                self._visited.add(identity(value))
                self._watch(value, name)
        return ()

    def changes(self) -> set[str]:
        """The names of the globals that were rebound, or whose contents were changed."""
        names = {
            name
            for function, name, misses in self._cached_functions
            if function.cache_info().misses != misses
        }
        now = gc.get_referents(*self._containers)
        if self._is_same(now, self._then):
            return names
        for watched in self._watched:
            contents = _contents(watched.container)
            if not _same(contents, watched.then) and not _only_lost_the_dead(
                contents, watched.then
            ):
                keys = _changed_keys(watched)
                if watched.name is None:
                    names.update(map(str, keys))
                elif keys or watched.owner is None:
                    names.add(watched.name)
        if not names:
            self._then = now
        return names


def _same(now: list[object], then: list[object]) -> bool:
    return len(now) == len(then) and all(map(operator.is_, now, then))


def _only_lost_the_dead(now: list[object], then: list[object]) -> bool:
    """A weak table drops its entries by itself, whenever the collector happens to run."""
    return (
        len(now) < len(then)
        and set(map(identity, now)) <= set(map(identity, then))
        and any(issubclass(type(it), weakref.ref) and it() is None for it in then)  # type: ignore[operator]
    )


def _equal(now: list[object], then: list[object]) -> bool:
    """Ten times as fast, and enough for a library: it misses only a value put for its equal."""
    try:
        return now == then
    except Exception:
        return False


def _changed_keys(watched: _Watched) -> list[object]:
    """The attributes that changed, without what Python and libraries note down on first use."""
    if watched.owner is None:
        return []
    half = len(watched.then) // 2
    then = dict(zip(watched.then[:half], watched.then[half:], strict=True))
    now = dict(watched.container)
    is_instance = not issubclass(type(watched.owner), type | ModuleType)
    changed = []
    for key in then.keys() | now.keys():
        old, new = then.get(key, _ABSENT), now.get(key, _ABSENT)
        if old is new or _is_dunder(key):
            continue
        if any(issubclass(type(it), ModuleType) for it in (old, new)) and (
            old is _ABSENT or new is _ABSENT or type(old) is type(new)
        ):
            continue  # a submodule was imported or dropped
        is_memo = (old is _ABSENT or old is None) and (
            str(key).startswith("_") or (old is _ABSENT and hasattr(type(watched.owner), str(key)))
        )
        if not (is_instance and is_memo):
            changed.append(key)
    return changed

"""Making a value shareable by freezing it and all that it refers to."""

from __future__ import annotations

import functools
from collections import deque
from types import MappingProxyType, SimpleNamespace
from typing import Any, TypeVar

from .. import _cpython
from .._errors import IsolationError
from .._messages.buffer import Buffer
from .._values.introspection import attributes, is_ordinary, is_standard, name_of, set_attributes
from .._values.numpy_and_pydantic import (
    frozen_copy_of_array,
    is_array,
    is_frozen_model,
    state_of_model,
)
from .._values.shareable import is_atom, is_code, is_frozen, why_unshareable
from .frozen import FrozenDict, FrozenList, FrozenNamespace, frozen_instances

T = TypeVar("T")


def make_shareable(thing: T, copy: bool = False) -> T:
    """The deeply frozen value. Use what is returned: Python cannot freeze a built-in in place.

    Instances are frozen in place, unless `copy` is true. If anything cannot be frozen, this
    raises IsolationError and nothing has changed.
    """
    freezer = Freezer(copy)
    frozen: T = freezer.plan(thing)
    freezer.commit()
    return frozen


class Freezer:
    """Builds the frozen containers first, and touches no instance until all have been built."""

    def __init__(self, copy: bool) -> None:
        self._copy = copy
        self._done: dict[int, tuple[object, Any]] = {}  # The original is kept so its id stays its.
        self._instances: list[tuple[object, dict[str, Any]]] = []
        self._unfilled: list[tuple[Any, Any]] = []

    def plan(self, thing: object) -> Any:
        frozen = self._start(thing)
        while self._unfilled:  # A loop and not recursion, so that a long chain is no trouble.
            self._fill(*self._unfilled.pop())
        return frozen

    def commit(self) -> None:
        for instance, values in self._instances:
            set_attributes(instance, values)
            if not is_frozen(instance):
                frozen_instances.switch(instance)

    def _start(self, thing: Any) -> Any:
        if is_atom(thing):
            return thing
        if id(thing) not in self._done:
            self._done[id(thing)] = (thing, self._counterpart(thing))
        return self._done[id(thing)][1]

    def _counterpart(self, thing: Any) -> Any:
        kind = type(thing)
        if kind in (bytearray, memoryview, Buffer):
            return bytes(thing)
        if is_array(kind):
            return frozen_copy_of_array(thing)
        if kind is slice:
            return slice(*map(self._start, (thing.start, thing.stop, thing.step)))
        if is_code(thing) or kind is functools.partial:
            if reason := why_unshareable(thing):
                raise IsolationError(f"cannot make a function shareable: {reason}")
            return thing
        if issubclass(kind, tuple | set | frozenset):
            return self._rebuilt(thing)
        if kind in _cpython.FROZENDICT:
            return kind({self._start(key): self._start(value) for key, value in thing.items()})
        frozen: Any
        if kind in (FrozenList, FrozenDict, FrozenNamespace) and not why_unshareable(thing):
            return thing
        if issubclass(kind, list | deque) and (is_standard(kind) or is_frozen(thing)):
            frozen = FrozenList()
        elif issubclass(kind, dict | MappingProxyType) and (is_standard(kind) or is_frozen(thing)):
            frozen = FrozenDict()
        elif kind in (SimpleNamespace, FrozenNamespace):
            frozen = FrozenNamespace()
        elif is_ordinary(kind):
            frozen = self._blank_copy(thing) if self._copy else thing
        else:
            raise IsolationError(f"cannot make a {name_of(kind)} shareable, as it cannot be frozen")
        self._unfilled.append((thing, frozen))
        return frozen

    def _blank_copy(self, thing: object) -> object:
        blank: object = object.__new__(thing.__class__)
        set_attributes(blank, attributes(thing))  # For now, so that it can be hashed.
        return blank

    def _rebuilt(self, thing: Any) -> Any:
        kind = type(thing)
        if kind.__dictoffset__:
            raise IsolationError(f"cannot make a {name_of(kind)} shareable: give it __slots__ = ()")
        items = [self._start(item) for item in thing]
        if is_frozen(thing) and all(new is old for new, old in zip(items, thing, strict=True)):
            return thing
        return tuple.__new__(kind, items) if isinstance(thing, tuple) else frozenset(items)

    def _fill(self, thing: Any, frozen: Any) -> None:
        if type(frozen) is FrozenList:
            list.extend(frozen, [self._start(item) for item in thing])
        elif type(frozen) is FrozenDict:
            dict.update(frozen, [(self._start(k), self._start(v)) for k, v in thing.items()])
        else:
            state = state_of_model(thing) if is_frozen_model(type(thing)) else attributes(thing)
            values = {name: self._start(value) for name, value in state.items()}
            self._instances.append((frozen, values))

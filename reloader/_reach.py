"""Which objects some statements read and alter, following their calls through the project.

Storing a number into a library, or calling `set_option("x", 1)`, makes no object whose escape could
show. The source shows it, once its names are looked up in the namespace they ran in.
"""

import builtins
import functools
import logging
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from types import FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

from ._escapes import identity, own_attributes
from ._outline import Argument, Chain, Deeds, Outline, Touch

_CONSTRUCTORS = (
    "__new__", "__init__", "__post_init__", "model_post_init", "__init_subclass__", "__set_name__",
    "__call__",
)  # fmt: skip
# Calls that say or wait for something, and change nothing.
_ONLY_OUTPUT = {
    identity(function)
    for function in (
        print, time.sleep, warnings.warn,
        *(getattr(logging.Logger, name) for name in
          ("debug", "info", "warning", "error", "exception", "critical", "log")),
    )
}  # fmt: skip
_MISSING = object()


class Alteration(NamedTuple):
    """A touch, looked up."""

    # Completes a sentence that starts with the module's name.
    deed: str
    # The objects along the name, up to the one that is altered.
    path: list[object]
    is_store: bool
    is_imported: bool


@dataclass
class Reach:
    reads: set[int] = field(default_factory=set)
    read_objects: list[object] = field(default_factory=list)
    alterations: list[Alteration] = field(default_factory=list)
    modules: set[str] = field(default_factory=set)
    # The beginnings of the names of the modules that it could pick by a computed name.
    packages: set[str] = field(default_factory=set)
    # The project's functions that were given away, and that someone may go on calling.
    handed_out: list[str] = field(default_factory=list)


def _attribute(thing: object, name: str) -> object:
    """getattr that runs none of the object's code."""
    kind = type(thing)
    if issubclass(kind, type):
        bases = type.__dict__["__mro__"].__get__(thing)
    else:
        bases, attributes = kind.__mro__, own_attributes(thing)
        if attributes is not None and name in attributes:
            return attributes[name]
    for base in bases:
        if name in (scope := vars(base)):
            return scope[name]
    return _MISSING


def _look_up(chain: Chain, namespace: Mapping[str, object], deeds: Deeds) -> list[object]:
    """The objects along a chain, as far as it can be followed."""
    if alias := deeds.aliases.get(chain[0]):
        chain = alias + chain[1:]
    if chain[0] in deeds.variables:
        source = deeds.variables[chain[0]]
        if source is None:
            return []
        chain, namespace = source + chain[1:], sys.modules
    found = namespace.get(chain[0], _MISSING)
    if found is _MISSING:
        found = vars(builtins).get(chain[0], _MISSING)
    path: list[object] = []
    for name in chain[1:]:
        if found is _MISSING:
            return path
        path.append(found)
        found = _attribute(found, name)
    return path if found is _MISSING else [*path, found]


def _functions(callee: Any) -> list[FunctionType]:
    kind = type(callee)
    if kind is FunctionType:
        inner = vars(callee).get("__wrapped__")
        return [callee, *(_functions(inner) if inner is not callee else ())]
    if kind in (classmethod, staticmethod, MethodType):
        return _functions(callee.__func__)
    if kind is functools._lru_cache_wrapper:
        return _functions(callee.__wrapped__)
    if kind is functools.partial:
        return _functions(callee.func)
    names = _CONSTRUCTORS if issubclass(kind, type) else ("__call__",)
    methods = [_attribute(callee, name) for name in names]
    return [
        function
        for method in methods
        if type(method) in (FunctionType, classmethod, staticmethod)
        for function in _functions(method)
    ]


class Follower:
    def __init__(
        self, outline_of: Callable[[object], Outline | None], follows_calls: bool = True
    ) -> None:
        self._follows_calls = follows_calls
        self._outline_of = outline_of
        self._followed: set[int] = set()
        self.reach = Reach()

    def follow(self, deeds: Deeds, namespace: Mapping[str, object], outline: Outline) -> None:
        if identity(deeds) in self._followed:
            return
        self._followed.add(identity(deeds))
        for chain in deeds.reads:
            self._read(_look_up(chain, namespace, deeds))
        for touch in deeds.touches:
            self._touch(touch, _look_up(touch.chain, namespace, deeds), deeds, outline)
            # A library's function, unlike a class, may hand out an object that others have too.
            if touch.is_store and (getter := deeds.results.get(touch.chain[0])):
                path = _look_up(getter, namespace, deeds)
                is_function = len(path) == len(getter) and type(path[-1]) is FunctionType
                if is_function and not self._project_functions(path[-1]):
                    self._touch(Touch(getter, is_store=False), path, deeds, outline)
        for argument in deeds.arguments:
            self._pass(argument, namespace, deeds, outline)
        for chain in () if self._follows_calls else deeds.handed_out:
            path = _look_up(chain, namespace, deeds)
            is_function = len(path) == len(chain) and type(path[-1]) is FunctionType
            if chain[0] in deeds.nested or (is_function and self._project_functions(path[-1])):
                self.reach.handed_out.append(".".join(chain))
        for chain in deeds.calls if self._follows_calls else ():
            if chain[0] in ("self", "cls", "super") and len(chain) == 2:
                self.follow_function(chain[1], namespace)
            elif path := _look_up(chain, namespace, deeds):
                for function in self._project_functions(path[-1]):
                    self.follow_function(function.__code__.co_name, function.__globals__)

    def _pass(
        self, argument: Argument, namespace: Mapping[str, object], deeds: Deeds, outline: Outline
    ) -> None:
        """An argument is altered if the project's function touches the parameter that takes it."""
        callee = _look_up(argument.callee[:1], namespace, deeds)
        if not callee or type(callee[0]) not in (FunctionType, ModuleType):
            return
        function = _look_up(argument.callee, namespace, deeds)[-1]
        if type(function) is not FunctionType:
            return
        home = self._outline_of(function.__globals__.get("__name__"))
        for body in home.functions.get(function.__code__.co_name, ()) if home else ():
            place = argument.place
            names = body.parameters[place : place + 1] if isinstance(place, int) else [place]
            for touch in body.touches:
                if touch.chain[0] in names:
                    passed = touch._replace(chain=argument.value + touch.chain[1:])
                    self._touch(passed, _look_up(passed.chain, namespace, deeds), deeds, outline)

    def follow_function(self, name: str, namespace: Mapping[str, object]) -> None:
        if outline := self._outline_of(namespace.get("__name__")):
            for deeds in outline.functions.get(name, ()):
                self.follow(deeds, namespace, outline)

    def _project_functions(self, callee: object) -> Iterable[FunctionType]:
        return [it for it in _functions(callee) if self._outline_of(it.__globals__.get("__name__"))]

    def _is_project_module(self, thing: object) -> bool:
        return type(thing) is ModuleType and self._outline_of(thing.__name__) is not None

    def _read(self, path: list[object]) -> None:
        for thing in path:
            if self._is_project_module(thing):
                self.reach.modules.add(vars(thing)["__name__"])
                if thing is not path[-1]:
                    continue  # only one of its globals is read
                self.reach.packages.add(vars(thing)["__name__"] + ".")
            elif thing is sys.modules:
                self.reach.packages.add("")
            self.reach.reads.add(identity(thing))
            self.reach.read_objects.append(thing)

    def _touch(self, touch: Touch, path: list[object], deeds: Deeds, outline: Outline) -> None:
        if not path:
            return
        last, is_store = path[-1], touch.is_store
        if not is_store and len(path) >= len(touch.chain):
            if identity(last) in _ONLY_OUTPUT or self._project_functions(last):
                return
            is_store = last is setattr or last is delattr
            if len(path) > 1:
                path = path[:-1]
        root = touch.chain[0]
        is_imported = root in outline.imported_names or root in deeds.variables
        name = ".".join(touch.chain)
        deed = f"stored into {name}" if touch.is_store else f"called {name}()"
        self.reach.alterations.append(Alteration(deed, path, is_store, is_imported))

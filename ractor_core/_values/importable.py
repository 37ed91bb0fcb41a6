"""Which modules, functions and classes a ractor can import, and which globals a function uses."""

from __future__ import annotations

import functools
import sys
import weakref
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle

from .. import _cpython

CachedFunction: Any = type(functools.cache(len))
_importable: weakref.WeakKeyDictionary[ModuleType, bool] = weakref.WeakKeyDictionary()
_global_names: weakref.WeakKeyDictionary[CodeType, frozenset[str]] = weakref.WeakKeyDictionary()


def is_importable(module_name: object) -> bool:
    """False for a script, a REPL, and a module that was loaded from somewhere off `sys.path`."""
    if not isinstance(module_name, str) or module_name == "__main__":
        return False
    top = module_name.partition(".")[0]
    if not isinstance(package := sys.modules.get(top), ModuleType):
        return False
    known = _importable.get(package)
    if known is None:
        known = _importable[package] = _would_be_found(top, package)
        if not known:
            cloudpickle.register_pickle_by_value(package)
    return known


def _would_be_found(name: str, package: ModuleType) -> bool:
    spec = getattr(package, "__spec__", None)
    if package.__name__ != name or (spec and spec.origin in ("built-in", "frozen")):
        return True
    for finder in sys.meta_path:
        if (find := getattr(finder, "find_spec", None)) and (found := find(name, None)):
            return spec is None or found.origin == spec.origin
    return False


def goes_by_name(thing: object, module_name: object = None) -> bool:
    """Whether importing a module and looking up the thing's name there would give it."""
    module_name = module_name or getattr(thing, "__module__", None)
    name = getattr(thing, "__qualname__", None) or getattr(thing, "__name__", None)
    if not isinstance(name, str) or not is_importable(module_name):
        return False
    found: object = sys.modules.get(str(module_name))
    for part in name.split("."):
        found = getattr(found, part, None)
    return found is thing


def exporting_module(method: Any) -> str | None:
    """Return the module that exports this bound method as a function, like `random.randint`."""
    for kind in type(method.__self__).__mro__[:-1]:
        exported = getattr(sys.modules.get(kind.__module__), method.__name__, None)
        if exported is method and is_importable(kind.__module__):
            return kind.__module__
    return None


def home_module(function: FunctionType) -> str | None:
    """The importable module whose globals the function uses, if it is one."""
    name = function.__globals__.get("__name__")
    module = sys.modules.get(name) if isinstance(name, str) else None
    at_home = getattr(module, "__dict__", None) is function.__globals__
    return name if at_home and is_importable(name) else None


def nested_code(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested_code(constant)


def global_names(code: CodeType) -> frozenset[str]:
    names = _global_names.get(code)
    if names is None:
        names = _global_names[code] = frozenset(
            name for each in nested_code(code) for name in _cpython.globals_used(each)
        )
    return names


def resolve_lazy_imports(function: FunctionType) -> None:
    """Import what the function uses of its script's `lazy import`s, since those cannot travel."""
    if _cpython.HAS_LAZY_IMPORTS and home_module(function) is None:
        attributes = {name for code in nested_code(function.__code__) for name in code.co_names}
        for name in global_names(function.__code__) & function.__globals__.keys():
            _cpython.resolve_lazy_import(function.__globals__, name, attributes)

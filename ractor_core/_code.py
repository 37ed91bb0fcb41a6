"""How functions and classes travel: by name if a ractor can import them, otherwise by value."""

from __future__ import annotations

import builtins
import dis
import enum
import functools
import importlib
import marshal
import sys
import weakref
from collections.abc import Callable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import cloudpickle

CachedFunction: Any = type(functools.cache(len))
_importable: weakref.WeakKeyDictionary[ModuleType, bool] = weakref.WeakKeyDictionary()
_global_names: weakref.WeakKeyDictionary[CodeType, frozenset[str]] = weakref.WeakKeyDictionary()
_complete_classes: weakref.WeakSet[type] = weakref.WeakSet()
_GLOBAL_OPERATIONS = ("LOAD_GLOBAL", "STORE_GLOBAL", "DELETE_GLOBAL", "LOAD_NAME")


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
    """For a bound method that a module offers as a function, like `random.randint`."""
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
            instruction.argval
            for each in nested_code(code)
            for instruction in dis.get_instructions(each)
            if instruction.opname in _GLOBAL_OPERATIONS
        )
    return names


def reduce_code(code: CodeType) -> tuple[Any, ...]:
    """cloudpickle's way drops the file name, which tracebacks and debuggers need."""
    return marshal.loads, (marshal.dumps(code),)


def adjust_function(function: FunctionType, reduced: tuple[Any, ...]) -> tuple[Any, ...]:
    """Let a lambda from an importable module use the receiver's import of it, not copies."""
    home = home_module(function)
    if home is None or not _needs_home(function, home):
        return reduced
    make, (code, _, *rest), state, *setters = reduced
    state[1]["__globals__"] = {}
    return (make, (code, _GlobalsOf(home), *rest), state, *setters)


def _needs_home(function: FunctionType, home: str) -> bool:
    """Not if it only uses what the module has itself imported, which spares the import."""
    for name in global_names(function.__code__):
        if name not in function.__globals__:
            if name == "globals" or name not in vars(builtins):
                return True
            continue
        value = function.__globals__[name]
        imported = goes_by_name(value) and value.__module__ != home
        if not imported and not isinstance(value, ModuleType):
            return True
    return False


class _GlobalsOf:
    def __init__(self, module_name: str) -> None:
        self._module_name = module_name

    def __reduce__(self) -> tuple[Any, ...]:
        return _import_globals, (self._module_name,)


def _import_globals(module_name: str) -> dict[str, Any]:
    return vars(importlib.import_module(module_name))


def import_attribute(module_name: str, name: str) -> Any:
    return getattr(importlib.import_module(module_name), name)


def adjust_class(cls: type, reduced: tuple[Any, ...]) -> tuple[Any, ...]:
    """cloudpickle would drop its slots, and overwrite the receiver's class with each copy."""
    if len(reduced) < 6:
        return reduced
    _complete_classes.add(cls)
    make, arguments, state, _, _, fill = reduced
    if (
        "__slots__" in vars(cls)
        and not issubclass(cls, enum.Enum)
        and NamedTuple not in arguments[2]
    ):
        members = {**arguments[3], "__slots__": vars(cls)["__slots__"]}
        arguments = (*arguments[:3], members, *arguments[4:])
    return make, arguments, (fill, state), None, None, _fill_once


def _fill_once(cls: type, filling: tuple[Callable[[type, Any], object], Any]) -> None:
    if cls not in _complete_classes:
        fill, state = filling
        fill(cls, state)
        _complete_classes.add(cls)


def reduce_cached_function(cached: Any) -> Any:
    """A script's `functools.cache` function arrives with an empty cache of its own."""
    return _cache, (cached.__wrapped__, cached.cache_parameters())


def _cache(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)

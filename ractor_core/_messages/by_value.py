"""Pickles functions and classes that the receiver cannot import, with fixes to cloudpickle."""

from __future__ import annotations

import builtins
import enum
import functools
import importlib
import marshal
import weakref
from collections.abc import Callable
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

from .. import _cpython
from .._values.importable import global_names, goes_by_name, home_module, resolve_lazy_imports

_complete_classes: weakref.WeakSet[type] = weakref.WeakSet()
_FUNCTION_ATTRIBUTES = (
    *("__name__", "__qualname__", "__module__", "__doc__"),
    *("__defaults__", "__kwdefaults__", "__dict__"),
)


def reduce_code(code: CodeType) -> tuple[Any, ...]:
    """Pickle code with marshal. cloudpickle drops the file name, which tracebacks need."""
    return marshal.loads, (marshal.dumps(code),)


def prepared(function: FunctionType) -> FunctionType:
    """Return the function, or a copy of it, with lazy imports and annotations resolved."""
    resolve_lazy_imports(function)
    if (annotations := _cpython.lazy_annotations(function)) is None:
        return function
    # cloudpickle reads `__annotations__`, which raises if one of them names something undefined.
    copy = FunctionType(function.__code__, function.__globals__, closure=function.__closure__)
    for name in _FUNCTION_ATTRIBUTES:
        setattr(copy, name, getattr(function, name))
    copy.__annotations__ = annotations
    return copy


def adjust_function(function: FunctionType, reduced: tuple[Any, ...]) -> tuple[Any, ...]:
    """Let a lambda from an importable module use the receiver's import of it, not copies."""
    home = home_module(function)
    if home is None or not _needs_home(function, home):
        return reduced
    make, (code, _, *rest), state, *setters = reduced
    state[1]["__globals__"] = {}
    return (make, (code, _GlobalsOf(home), *rest), state, *setters)


def _needs_home(function: FunctionType, home: str) -> bool:
    """Whether the receiver must import the function's module to run the function.

    It need not if the function only uses names that its module imported from elsewhere.
    """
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
    """Correct cloudpickle's reduction of a class.

    cloudpickle would drop the class's slots and lazy annotations, and would set its attributes
    again each time that a copy arrives.
    """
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
    if (annotations := _cpython.lazy_annotations(cls)) is not None:
        kept = {
            name: it for name, it in state[0].items() if name not in _cpython.ANNOTATE_FUNCTIONS
        }
        state = ({**kept, "__annotations__": annotations}, *state[1:])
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

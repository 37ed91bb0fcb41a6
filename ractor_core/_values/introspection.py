"""Reading and setting what objects hold, without running any of their own code."""

from __future__ import annotations

import sys
from collections import OrderedDict, defaultdict, deque
from collections.abc import Iterator
from types import BuiltinFunctionType, MappingProxyType, MemberDescriptorType
from typing import Any, Generic

from .. import _cpython

_MAPPINGS = (dict, MappingProxyType, *_cpython.FROZENDICT)
_CONTAINERS = (list, dict, set, deque, OrderedDict, defaultdict)
_exception_arguments = BaseException.__dict__["args"]


def is_python_class(cls: type) -> bool:
    mutable = _cpython.is_mutable_class(cls)
    return mutable and not isinstance(vars(cls).get("__new__"), BuiltinFunctionType)


def is_ordinary(cls: type) -> bool:
    """Whether the class and its bases are pure Python, so that all state is in attributes."""
    return cls is not object and all(
        is_python_class(base) or base is Generic for base in cls.__mro__[:-1]
    )


def container_under(cls: type) -> Any:
    """The built-in container, such as list, that is all the compiled code under a Python class."""
    compiled = [it for it in cls.__mro__[:-1] if not (is_python_class(it) or it is Generic)]
    is_on_a_container = compiled and all(it in _CONTAINERS for it in compiled)
    return compiled[0] if is_on_a_container and is_python_class(cls) else None


def is_own_exception(cls: type) -> bool:
    """Whether this is an exception class written in Python outside the standard library."""
    return (
        issubclass(cls, BaseException)
        and not is_standard(cls)
        and is_python_class(cls)
        and all(is_python_class(base) or is_standard(base) for base in cls.__mro__)
    )


def is_standard(cls: type) -> bool:
    return str(cls.__module__).partition(".")[0] in sys.stdlib_module_names


def instance_dict(thing: object) -> dict[str, Any]:
    try:
        found = object.__getattribute__(thing, "__dict__")
    except AttributeError:
        return {}
    return found if isinstance(found, dict) else {}


def slots_of(cls: type) -> dict[str, MemberDescriptorType]:
    return {
        name: slot
        for base in reversed(cls.__mro__)
        if "__slots__" in vars(base)
        for name, slot in vars(base).items()
        if isinstance(slot, MemberDescriptorType)
    }


def attributes(thing: object) -> dict[str, Any]:
    found = dict(instance_dict(thing))
    for name, slot in slots_of(type(thing)).items():
        try:
            found[name] = slot.__get__(thing)
        except AttributeError:
            continue
    return found


def set_attributes(thing: object, values: dict[str, Any]) -> None:
    slots = slots_of(type(thing))
    for name, value in values.items():
        if name in slots:
            slots[name].__set__(thing, value)
        else:
            instance_dict(thing)[name] = value


def clear_attributes(thing: object) -> None:
    slots = slots_of(type(thing))
    for name in attributes(thing).keys() & slots.keys():
        slots[name].__delete__(thing)
    instance_dict(thing).clear()
    if issubclass(type(thing), BaseException):
        _exception_arguments.__set__(thing, ())


def parts(thing: Any) -> Iterator[tuple[str, Any, Any]]:
    """Yield (format, key, part) for each object in `thing`. `format.format(key)` is its path."""
    kind = type(thing)
    if issubclass(kind, _MAPPINGS):
        for key, value in list(thing.items()):
            yield " (a key)", None, key
            yield "[{!r}]", key, value
    elif issubclass(kind, list | tuple | deque):
        for index, value in enumerate(list(thing)):
            yield "[{}]", index, value
    elif issubclass(kind, set | frozenset):
        for value in list(thing):
            yield " (a member)", None, value
    elif kind is slice:
        for name in ("start", "stop", "step"):
            yield ".{}", name, getattr(thing, name)
    elif issubclass(kind, BaseException):
        for index, value in enumerate(_exception_arguments.__get__(thing)):
            yield ".args[{}]", index, value
    if kind not in (dict, list, tuple, set, frozenset):
        for name, value in attributes(thing).items():
            yield ".{}", name, value


def name_of(cls: type) -> str:
    module = cls.__module__
    return (
        cls.__qualname__ if module in ("builtins", "__main__") else f"{module}.{cls.__qualname__}"
    )

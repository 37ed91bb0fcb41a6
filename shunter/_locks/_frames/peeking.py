"""Looks into the application's objects without running any of its code.

Even isinstance() would ask a lazy proxy for its `__class__`, and `==` or `if` would call a method.
"""

from collections import OrderedDict, defaultdict
from collections.abc import Mapping
from types import FrameType, GetSetDescriptorType, MemberDescriptorType
from typing import Any

from .bytecode import Expression
from .slots import variable

_ancestry = type.__dict__["__mro__"].__get__
_namespace = type.__dict__["__dict__"].__get__
_class_name = type.__dict__["__name__"].__get__
_class_module = type.__dict__["__module__"].__get__

_kinds: dict[int, tuple[type, frozenset[str]]] = {}


def kinds(thing: object) -> frozenset[str]:
    """Its class and those above, as "package.Class", so that no library need be imported."""
    cls = type(thing)
    if (known := _kinds.get(id(cls))) is None:
        known = _kinds[id(cls)] = (cls, frozenset(map(_kind, _ancestry(cls))))
    return known[1]


def _kind(cls: type) -> str:
    try:
        module = _class_module(cls)
    except AttributeError:
        module = None
    return f"{module.partition('.')[0] if type(module) is str else ''}.{_class_name(cls)}"


def forget_classes() -> None:
    """Between reports, nothing here may keep an unloaded module alive."""
    _kinds.clear()


def module_of(frame: FrameType) -> str:
    name = dict.get(frame.f_globals, "__name__")
    return name if type(name) is str else ""


def _inherited(cls: object, name: str) -> Any:
    for ancestor in _ancestry(cls):
        if name in (namespace := _namespace(ancestor)):
            return namespace[name]
    return None


def attributes(thing: object) -> Mapping[str, object]:
    descriptor = _inherited(type(thing), "__dict__")
    if type(descriptor) is GetSetDescriptorType or type(descriptor) is MemberDescriptorType:
        try:
            namespace = descriptor.__get__(thing)
        except (AttributeError, TypeError):
            return {}
        if type(namespace) is dict:
            return namespace
    return {}


def peek(thing: object, *path: str) -> Any:
    """A stored attribute, or None where one is missing or would have to be computed."""
    for name in path:
        if thing is None:
            break
        thing = _stored(thing, name)
    return thing


def _stored(thing: object, name: str) -> object:
    is_class = issubclass(type(thing), type)
    shared = _inherited(thing if is_class else type(thing), name)
    if type(shared) is MemberDescriptorType and not is_class:
        try:
            return shared.__get__(thing)
        except (AttributeError, TypeError):
            return None
    if shared is not None and _inherited(type(shared), "__get__") is not None:
        if _inherited(type(shared), "__set__") is not None:
            return None
        shared = None
    own = attributes(thing)
    # Starlette's `app.state` computes its attributes, but only from this dict.
    if name not in own and "starlette.State" in kinds(thing):
        return _item(own.get("_state"), name)
    return own.get(name, shared)


def evaluate(expression: Expression | None, frame: FrameType) -> object:
    """The expression's value now, or None if only running code could tell."""
    match expression:
        case Expression("local", _, name):
            return variable(frame, name)
        case Expression("global", _, name):
            return dict.get(frame.f_globals, name)
        case Expression("constant", _, value):
            return value
        case Expression("attribute", _, name, base):
            return peek(evaluate(base, frame), name)
        case Expression("item", _, key, base):
            return _item(evaluate(base, frame), evaluate(key, frame))
    return None


def _item(container: Any, key: Any) -> object:
    cls = type(container)
    if type(key) is not str and type(key) is not int:
        return None
    if cls is dict or cls is defaultdict or cls is OrderedDict:
        return dict.get(container, key)
    if (cls is list or cls is tuple) and type(key) is int:
        return next(iter(container[key:][:1]), None)
    return None

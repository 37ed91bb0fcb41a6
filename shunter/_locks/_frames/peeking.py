"""Looks into the application's objects without running any of its code.

Even isinstance() would ask a lazy proxy for its `__class__`, and `==` or `if` would call a method.
"""

from abc import ABCMeta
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


class _Class:
    """Facts about a class, cached because they are needed for each of its instances."""

    def __init__(self, cls: type) -> None:
        self.cls = cls  # This reference stops another class from reusing the id.
        self.kinds = frozenset(map(_kind, _ancestry(cls)))
        self.namespaces = [_namespace(ancestor) for ancestor in _ancestry(cls)]
        found = self.inherited("__dict__")
        is_plain = type(found) is GetSetDescriptorType or type(found) is MemberDescriptorType
        self.dict_descriptor = found if is_plain else None

    def inherited(self, name: str) -> Any:
        for namespace in self.namespaces:
            if name in namespace:
                return namespace[name]
        return None


_classes: dict[object, _Class] = {}


def _class(cls: Any) -> _Class:
    # id() calls the audit hooks, which is slow. Use it only where a custom metaclass could run the
    # application's code to hash the class.
    key = cls if type(cls) is type or type(cls) is ABCMeta else id(cls)
    if (known := _classes.get(key)) is None:
        known = _classes[key] = _Class(cls)
    return known


def kinds(thing: object) -> frozenset[str]:
    """Return the names of the object's class and its bases, each as "package.Class".

    Comparing names lets us recognise a library's objects without importing the library.
    """
    return _class(type(thing)).kinds


def _kind(cls: type) -> str:
    try:
        module = _class_module(cls)
    except AttributeError:
        module = None
    return f"{module.partition('.')[0] if type(module) is str else ''}.{_class_name(cls)}"


def forget_classes() -> None:
    """Empty the cache of classes, which would otherwise keep unloaded modules alive."""
    _classes.clear()


def module_of(frame: FrameType) -> str:
    name = dict.get(frame.f_globals, "__name__")
    return name if type(name) is str else ""


def attributes(thing: object) -> Mapping[str, object]:
    if (descriptor := _class(type(thing)).dict_descriptor) is not None:
        try:
            namespace = descriptor.__get__(thing)
        except (AttributeError, TypeError):
            return {}
        if type(namespace) is dict:
            return namespace
    return {}


def peek(thing: object, *path: str) -> Any:
    """Return the attribute at `path`, or None if it is missing or would have to be computed."""
    for name in path:
        if thing is None:
            break
        thing = _stored(thing, name)
    return thing


def _stored(thing: object, name: str) -> object:
    is_class = issubclass(type(thing), type)
    shared = _class(thing if is_class else type(thing)).inherited(name)
    if type(shared) is MemberDescriptorType and not is_class:
        try:
            return shared.__get__(thing)
        except (AttributeError, TypeError):
            return None
    if shared is not None and _class(type(shared)).inherited("__get__") is not None:
        if _class(type(shared)).inherited("__set__") is not None:
            return None
        shared = None
    own = attributes(thing)
    # Starlette's `app.state` computes its attributes, but only from this dict.
    if name not in own and "starlette.State" in kinds(thing):
        return _item(own.get("_state"), name)
    return own.get(name, shared)


def evaluate(expression: Expression | None, frame: FrameType) -> object:
    """Return the expression's current value, or None if finding it would run code."""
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

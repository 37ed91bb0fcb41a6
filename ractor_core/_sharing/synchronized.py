"""One thread at a time in an object's methods."""

from __future__ import annotations

import functools
import inspect
import threading
import weakref
from collections.abc import Callable
from types import FunctionType, MethodDescriptorType, WrapperDescriptorType
from typing import Any, TypeVar

from .._values.class_switching import SwitchableSubclasses
from .._values.introspection import is_python_class

T = TypeVar("T")
_MARK = "_ractor_synchronized_"
_LEFT_ALONE = frozenset(
    {
        *("__new__", "__init__", "__del__", "__init_subclass__", "__getattribute__"),
        *("__hash__", "__reduce__", "__reduce_ex__", "__sizeof__"),
    }
)
# By the object's id, and only while some thread is in one of its methods. So the object needs no
# room for a lock, and can still be copied, sent and moved.
_locks: weakref.WeakValueDictionary[int, threading.RLock] = weakref.WeakValueDictionary()
_finding = threading.RLock()


def synchronized(thing: T) -> T:
    """Run every method and property of a class, or of one object, under the object's own lock.

    Use what is returned. A built-in cannot be changed in place, so a built-in class gives a
    subclass, and a built-in object gives a proxy for it.
    """
    if isinstance(thing, type):
        return _synchronize_class(thing)  # type: ignore[return-value]
    if isinstance(thing, FunctionType):
        raise TypeError("synchronized takes a class or an object, not a function")
    if hasattr(type(thing), _MARK):
        return thing
    if not is_python_class(type(thing)):
        return _proxy_class(type(thing))(thing)  # type: ignore[arg-type, no-any-return]
    _instances.switch(thing)
    return thing


def _lock_of(thing: object) -> threading.RLock:
    with _finding:
        lock = _locks.get(id(thing))
        if lock is None:
            lock = _locks[id(thing)] = threading.RLock()
        return lock


def _guard(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def guarded(self: object, /, *arguments: Any, **options: Any) -> Any:
        with _lock_of(self):
            return method(self, *arguments, **options)

    setattr(guarded, _MARK, True)
    return guarded


def _guarded_members(cls: type) -> dict[str, Any]:
    """Return locking wrappers for the class's methods and properties, inherited ones too."""
    members = {name: member for base in cls.__mro__[-2::-1] for name, member in vars(base).items()}
    guarded: dict[str, Any] = {}
    for name, member in members.items():
        if name in _LEFT_ALONE:
            continue
        if type(member) is property and not hasattr(member.fget, _MARK):
            get, set_, delete = (f and _guard(f) for f in (member.fget, member.fset, member.fdel))
            guarded[name] = property(get, set_, delete, member.__doc__)
        elif _is_method(member) and not hasattr(member, _MARK):
            guarded[name] = _guard(member)
    if "__eq__" in guarded:  # Or a new class would lose its hash.
        guarded["__hash__"] = cls.__hash__
    return guarded


def _is_method(member: object) -> bool:
    """Whether this is a sync method. A thread's lock cannot be held across an `await`."""
    if isinstance(member, FunctionType):
        return not member.__code__.co_flags & (inspect.CO_COROUTINE | inspect.CO_ASYNC_GENERATOR)
    return isinstance(member, MethodDescriptorType | WrapperDescriptorType)


def _synchronize_class(cls: Any) -> type:
    if not is_python_class(cls):
        cls = type(cls.__name__, (cls,), {"__module__": __name__})
    if not hasattr(cls, _MARK):
        own_hook = vars(cls).get("__init_subclass__")

        def synchronize_subclass(subclass: Any, /, **options: Any) -> None:
            inherited = super(cls, subclass).__init_subclass__
            (own_hook.__get__(None, subclass) if own_hook else inherited)(**options)
            _synchronize_class(subclass)

        cls.__init_subclass__ = classmethod(synchronize_subclass)
        setattr(cls, _MARK, True)
    for name, member in _guarded_members(cls).items():
        setattr(cls, name, member)
    return cls  # type: ignore[no-any-return]


def _instance_members(cls: Any) -> dict[str, Any]:
    def reduce(self: object, protocol: int) -> tuple[Any, ...]:
        make, arguments, *rest = cls.__reduce_ex__(self, protocol)
        switched_class = type(self)
        plain = [cls if each is switched_class else each for each in (make, *arguments)]
        return _remake, tuple(plain), *rest

    return {
        **_guarded_members(cls),
        "__class__": property(lambda self: cls),  # A dataclass's `==` compares this.
        "__reduce_ex__": reduce,
    }


def _remake(make: Callable[..., object], *arguments: object) -> object:
    return synchronized(make(*arguments))


_instances = SwitchableSubclasses("synchronized", _instance_members)


class _Proxy:
    __slots__ = ("_target",)
    _ractor_synchronized_ = True

    def __init__(self, target: object) -> None:
        self._target = target

    def __getattr__(self, name: str) -> Any:
        return getattr(self._target, name)

    def __reduce__(self) -> tuple[Any, ...]:
        return synchronized, (self._target,)


@functools.cache
def _proxy_class(cls: type) -> type:
    def forward(name: str) -> Callable[..., Any]:
        def method(self: _Proxy, /, *arguments: Any, **options: Any) -> Any:
            target = self._target
            plain = [each._target if isinstance(each, _Proxy) else each for each in arguments]
            with _lock_of(target):
                result = getattr(target, name)(*plain, **options)
            return self if result is target else result  # As `+=` does.

        return method

    names = _guarded_members(cls).keys() - {"__setattr__", "__delattr__", "__hash__"}
    return type(f"synchronized {cls.__name__}", (_Proxy,), {name: forward(name) for name in names})

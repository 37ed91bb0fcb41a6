"""Changing the class of an existing object, without running any of its own code."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

set_class: Callable[[object, type], None] = object.__dict__["__class__"].__set__
_subclassing = threading.RLock()


class SwitchableSubclasses:
    """Subclasses that an existing instance can be switched to, one for each class."""

    def __init__(self, name: str, members: Callable[[type], dict[str, Any]]) -> None:
        self._key = f"_ractor_{name}_"
        self._members = members

    def original_of(self, cls: type) -> type | None:
        original: type | None = vars(cls).get(self._key)
        return original

    def switch(self, thing: object) -> None:
        cls = type(thing)
        # Found among its subclasses, since a table of our own would keep unloaded classes alive.
        for switched_class in type.__subclasses__(cls):
            if self.original_of(switched_class) is cls:
                return set_class(thing, switched_class)
        members = {
            "__slots__": (),
            "__module__": cls.__module__,
            "__qualname__": cls.__qualname__,
            self._key: cls,
            **self._members(cls),
        }
        with _without_subclass_hook(cls, self._key):
            switched_class = type.__new__(type(cls), cls.__name__, (cls,), members)
        set_class(thing, switched_class)


@contextlib.contextmanager
def _without_subclass_hook(cls: Any, key: str) -> Iterator[None]:
    """Skip `__init_subclass__` for our subclass, to keep it out of any registry of classes."""
    with _subclassing:
        own = vars(cls).get("__init_subclass__")

        def hook(subclass: Any, /, **options: Any) -> None:
            if key not in vars(subclass):  # Another thread is defining a real one.
                usual = (
                    own.__get__(None, subclass) if own else super(cls, subclass).__init_subclass__
                )
                usual(**options)

        type.__setattr__(cls, "__init_subclass__", classmethod(hook))
        try:
            yield
        finally:
            if own:
                type.__setattr__(cls, "__init_subclass__", own)
            else:
                type.__delattr__(cls, "__init_subclass__")

"""Moving: the receiver gets the object, and the sender is left with one that refuses any use."""

from __future__ import annotations

import contextlib
import functools
import io
import socket
from typing import Any, NoReturn

from .._errors import MovedError
from .._values.class_switching import SwitchableSubclasses, set_class
from .._values.introspection import (
    clear_attributes,
    container_under,
    is_ordinary,
    is_own_exception,
    is_standard,
    name_of,
    parts,
)
from .._values.shareable import is_atom, is_code, is_frozen, is_shareable
from .buffer import Buffer
from .copying import Encoder

# Python looks these up on the class, so `__getattribute__` alone would not see them.
_ALWAYS_REFUSED = (
    *("__setattr__", "__delattr__", "__bool__", "__eq__", "__ne__", "__hash__"),
    *("__repr__", "__str__", "__format__", "__dir__", "__radd__"),
)
_NEVER_REFUSED = ("__new__", "__init_subclass__", "__subclasshook__", "__class_getitem__")
# An exception is often moved while it is being handled, and so becomes the context of the next.
_READ_BY_TRACEBACKS = (
    *("__traceback__", "__cause__", "__context__", "__suppress_context__", "__notes__"),
    "exceptions",
)
_CLOSED_WHEN_MOVED = (socket.socket, io.FileIO)


def _refusals(cls: type) -> dict[str, Any]:
    def refuse(*arguments: object, **options: object) -> NoReturn:
        raise MovedError(f"this {cls.__qualname__} was moved to another ractor")

    def get(self: object, name: str) -> Any:
        if issubclass(cls, BaseException) and name in _READ_BY_TRACEBACKS:
            return object.__getattribute__(self, name)
        return type(self) if name == "__class__" else refuse()  # isinstance() asks for it.

    special = {
        name
        for base in cls.__mro__[:-1]
        for name, member in vars(base).items()
        if name.startswith("__") and name.endswith("__") and callable(member)
    }
    members: dict[str, Any] = dict.fromkeys(
        {*special, *_ALWAYS_REFUSED} - {*_NEVER_REFUSED}, refuse
    )
    members["__getattribute__"] = get
    members["_reduce_in_message"] = refuse
    if issubclass(cls, BaseException):
        members["__bool__"] = lambda self: True
    if "__del__" in members:  # What it would release is the receiver's now.
        members["__del__"] = lambda self: None
    return members


_moved = SwitchableSubclasses("moved", _refusals)


class Move:
    """A context manager that returns the payload, and undoes the move if its block raises."""

    def __init__(self, message: object, address: int) -> None:
        self._message = message
        self._address = address

    def __enter__(self) -> bytes:
        encoder = Encoder(moving=True)
        data = encoder.pickle(self._message)
        self._moving = _objects_to_move(self._message, encoder.met)
        with contextlib.ExitStack() as undo:
            for thing in self._moving:
                if type(thing) is Buffer:
                    undo.enter_context(thing._moving())
                elif type(thing) not in _CLOSED_WHEN_MOVED:
                    undo.push(functools.partial(_finish_or_undo, thing, type(thing)))
                    _moved.switch(thing)
            payload = encoder.pack(self._address, data)
            self._finish = undo.pop_all()
        return payload

    def __exit__(self, kind: Any, error: Any, traceback: Any) -> None:
        self._finish.__exit__(kind, error, traceback)
        if error is None:
            for thing in self._moving:
                if type(thing) in _CLOSED_WHEN_MOVED:
                    thing.close()


def _finish_or_undo(thing: object, original: type, failure: object, *details: object) -> None:
    if failure:
        set_class(thing, original)
    else:
        clear_attributes(thing)
        if container := container_under(original):
            container.clear(thing)
            if isinstance(thing, dict):  # json writes an empty one out without calling a method.
                container.__setitem__(thing, "moved", None)


def _is_singleton(thing: object) -> bool:
    """Whether the object is pickled by name. The receiver then uses its own, and ours stays."""
    return type(thing).__reduce__ is not object.__reduce__ and isinstance(thing.__reduce__(), str)


def _objects_to_move(message: object, pickled: dict[int, object]) -> list[Any]:
    """Return the objects that the sender loses. Raise TypeError if one cannot be moved."""
    moving = []
    seen = set()
    # `exposed`: the sender could still reach it, through nothing that the move invalidates.
    pending: list[tuple[object, bool]] = [(message, True)]
    while pending:
        thing, exposed = pending.pop()
        if id(thing) in seen or is_atom(thing) or is_code(thing):
            continue
        seen.add(id(thing))
        kind = type(thing)
        if kind is Buffer or kind in _CLOSED_WHEN_MOVED:
            if id(thing) in pickled:
                moving.append(thing)
            continue
        if is_frozen(thing) and is_shareable(thing):
            continue
        # The standard library's objects inside another, a logger's say, may be in use elsewhere.
        is_switchable = is_ordinary(kind) or container_under(kind)
        if (is_switchable and (exposed or not is_standard(kind))) or is_own_exception(kind):
            if id(thing) not in pickled or _is_singleton(thing):  # A __getstate__ may leave it out.
                continue
            moving.append(thing)
            exposed = False
        elif exposed and not is_frozen(thing):
            raise TypeError(
                f"cannot move a {name_of(kind)}, as Python cannot make it unusable afterwards:"
                " send a copy (without move=True), keep it in an instance of a class of your own"
                " and move that, or put its bytes in a Buffer"
            )
        pending.extend((part, exposed) for _, _, part in parts(thing))
    return moving

"""Turning a message into bytes and back.

Descriptors cannot go in a mailbox. They are left with the keeper in parcels, under the address
that the message goes to, and the message begins with the parcels' numbers.
"""

from __future__ import annotations

import copyreg
import io
import marshal
import os
import pickle
import socket
import sys
import weakref
from collections.abc import Sequence
from types import BuiltinMethodType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple

import cloudpickle

from .._cpython import reducers_for_annotations
from .._errors import RactorError
from .._transport.descriptors import Descriptor, new_file, read_from
from .._transport.keeper_link import link
from .._transport.protocol import MOST_DESCRIPTORS
from .._values.importable import CachedFunction, exporting_module, goes_by_name, is_importable
from .._values.introspection import is_standard, name_of, parts
from .._values.numpy_and_pydantic import is_array, is_frozen_array, reduce_to_frozen_array
from . import by_value
from .exceptions import reduce_exception, reduce_with_history

PLAIN = pickle.PROTO[0]  # The first byte of a payload that has no parcels.
LARGEST_VIA_KEEPER = 256 * 1024  # More goes in a parcel, which the keeper need not read.
_LARGEST_TO_REUSE_AFTER = 8192  # A pickler's memo never shrinks, and is cleared for each message.
_REDUCERS = {**cloudpickle.Pickler.dispatch_table, **reducers_for_annotations()}
_NOT_COPIED = (io.BufferedReader, io.BufferedWriter, io.BufferedRandom, io.TextIOWrapper)


class Encoder(cloudpickle.Pickler):  # type: ignore[misc]
    """The pickler for messages. A class can customize it with `_reduce_in_message(encoder)`."""

    # cloudpickle chains this and its own table, and a miss in a ChainMap is slow.
    dispatch_table = copyreg.dispatch_table

    def __init__(
        self, moving: bool = False, packs_classes: bool = True, keeps_history: bool = True
    ) -> None:
        self._keeps_history = keeps_history
        self._packs_classes = packs_classes
        self._chunks: list[bytes] = []
        super().__init__(SimpleNamespace(write=self._chunks.append), pickle.HIGHEST_PROTOCOL)
        self.moving = moving
        self.met: dict[int, object] = {}  # While moving: every object that is not a built-in.
        self.attached: list[Any] = []

    def attach(self, holder: Descriptor | socket.socket | io.FileIO) -> object:
        """Attach a file to the message. Return a placeholder that unpickles as its `Descriptor`."""
        self.attached.append(holder)
        return _Attachment(len(self.attached) - 1)

    def attached_fds(self) -> list[int]:
        return [it.fd if isinstance(it, Descriptor) else it.fileno() for it in self.attached]

    def pickle(self, message: object) -> bytes:
        try:
            self.dump(message)
        except (RactorError, MemoryError):
            raise
        except Exception as error:
            raise TypeError(_explain(message, error)) from error
        chunks = self._chunks
        data = b"".join(chunks)
        chunks.clear()
        self.clear_memo()
        self.globals_ref.clear()
        return data

    def pack(self, address: int | None, data: bytes, largest: int = LARGEST_VIA_KEEPER) -> bytes:
        """Return the payload for pickled `data`, and hand the attached files to the keeper."""
        if len(data) > largest and address is not None:
            self.attach(new_file(data))
            data = b""
        if not self.attached:
            return data
        if address is None:
            raise TypeError("a socket, file, Buffer or Atomic cannot be part of this value")
        fds = self.attached_fds()
        parcels = []
        for start in range(0, len(fds), MOST_DESCRIPTORS):
            parcels.append(link.new_id())
            link.tell("deposit", address, parcels[-1], fds=fds[start : start + MOST_DESCRIPTORS])
        return b"\0" + marshal.dumps((address, parcels, len(fds), data))

    def reducer_override(self, thing: Any) -> Any:
        kind = type(thing)
        if issubclass(kind, type):
            return self._reduce_class(thing)
        if kind is FunctionType:
            if goes_by_name(thing):
                return NotImplemented
            if (reduced := super().reducer_override(by_value.prepared(thing))) is NotImplemented:
                return reduced
            return by_value.adjust_function(thing, reduced)
        if self.moving:
            self.met[id(thing)] = thing
        if own_way := getattr(kind, "_reduce_in_message", None):
            return own_way(thing, self)
        if issubclass(kind, _SPECIAL) and (reduced := self._reduce_special(thing, kind)):
            return reduced
        if is_array(kind) and is_frozen_array(thing):
            return reduce_to_frozen_array(thing)
        reducer = _REDUCERS.get(kind)
        return reducer(thing) if reducer else NotImplemented

    def _reduce_class(self, cls: type) -> Any:
        if goes_by_name(cls):
            return NotImplemented
        if self._packs_classes and (packed := _packed(cls)):
            return _unpack_class, packed
        reduced = super().reducer_override(cls)
        return reduced if reduced is NotImplemented else by_value.adjust_class(cls, reduced)

    def _reduce_special(self, thing: Any, kind: type) -> Any:
        if kind is CodeType:
            return by_value.reduce_code(thing)
        if kind is CachedFunction:
            return None if goes_by_name(thing) else by_value.reduce_cached_function(thing)
        if kind is ModuleType:
            is_importable(thing.__name__)  # If it is not, this has cloudpickle copy it.
        elif kind in (MethodType, BuiltinMethodType):
            if module := exporting_module(thing):
                return by_value.import_attribute, (module, thing.__name__)
        elif kind is socket.socket:
            if thing.fileno() < 0:
                raise TypeError("it is closed")
            details = (thing.family, thing.type, thing.proto, thing.gettimeout())
            return _adopt_socket, (self.attach(thing), *details)
        elif kind is io.FileIO:
            thing.fileno()  # Raises if it is closed.
            return _adopt_file, (self.attach(thing), thing.mode)
        elif issubclass(kind, _NOT_COPIED) and thing not in (sys.stdout, sys.stderr):
            raise TypeError("send its path or its content, or open it with buffering=0")
        elif issubclass(kind, BaseException):
            if self._keeps_history:
                return reduce_with_history(thing, pickle_bare_exception)
            return reduce_exception(thing)
        return None


_SPECIAL = (
    *(CodeType, CachedFunction, ModuleType, MethodType, BuiltinMethodType),
    *(socket.socket, io.FileIO, BaseException, *_NOT_COPIED),
)
# Taken out while in use, which makes reuse safe for threads and signal handlers alike.
_idle_encoders: list[Encoder] = []


def encode_for(address: int | None, message: object, largest: int = LARGEST_VIA_KEEPER) -> bytes:
    """Return the payload that carries `message` to the port or ractor at `address`.

    With None for an address, the payload can be decoded many times but holds no descriptor.
    """
    try:
        encoder = _idle_encoders.pop()
    except IndexError:
        encoder = Encoder()
    data = encoder.pickle(message)
    if len(data) <= _LARGEST_TO_REUSE_AFTER and not encoder.attached:
        _idle_encoders.append(encoder)
        return data
    return encoder.pack(address, data, largest)


def encode_call(address: int, function: object, arguments: tuple[Any, ...]) -> bytes:
    """Encode a function and its arguments. A TypeError names the one that cannot be copied."""
    try:
        return encode_for(address, (function, arguments))
    except TypeError as error:
        for number, part in enumerate((function, *arguments)):
            try:
                Encoder().pickle(part)
            except TypeError as own:
                place = f"argument {number}" if number else "the function"
                raise TypeError(f"in {place}: {own}") from error.__cause__
        raise


def decode(payload: bytes) -> Any:
    if payload[0] == PLAIN:
        return pickle.loads(payload)
    return _Decoder(*ReusableMessage.unpack(payload)).load()


class ReusableMessage(NamedTuple):
    """A message that can be sent and loaded many times, as it has descriptors of its own."""

    data: bytes
    descriptors: list[Descriptor]

    @classmethod
    def of(cls, message: object, encoder: Encoder | None = None) -> ReusableMessage:
        encoder = encoder or Encoder()
        data = encoder.pickle(message)
        return cls(data, [Descriptor(os.dup(fd)) for fd in encoder.attached_fds()])

    @classmethod
    def unpack(cls, payload: bytes) -> ReusableMessage:
        if payload[0] == PLAIN:
            return cls(payload, [])
        descriptors, expected, data = _collect(payload)
        if len(descriptors) != expected:
            raise RactorError("the descriptors that were sent with this message are gone")
        return cls(data or read_from(descriptors.pop()), descriptors)

    def pack(self, address: int) -> bytes:
        encoder = Encoder()
        encoder.attached += self.descriptors
        return encoder.pack(address, self.data)

    def load(self) -> Any:
        return _Decoder(self.data, [Descriptor(os.dup(it.fd)) for it in self.descriptors]).load()


def discard(payload: bytes) -> None:
    """Free the descriptors that the keeper holds for a payload that will never be decoded."""
    if payload[0] != PLAIN:
        _collect(payload)


def _collect(payload: bytes) -> tuple[list[Descriptor], int, bytes]:
    address, parcels, count, data = marshal.loads(memoryview(payload)[1:])
    descriptors = [each for parcel in parcels for each in link.fetch("collect", address, parcel)[1]]
    return descriptors, count, data


# A script's class goes with every message that has an instance of it. Pickling it each time would
# take a hundred times as long as the instance, so it is done once, and loaded once by a receiver.
_packed_classes: weakref.WeakKeyDictionary[type, tuple[int, bytes] | None] = (
    weakref.WeakKeyDictionary()
)
_unpacked_classes: weakref.WeakValueDictionary[int, type] = weakref.WeakValueDictionary()


def forget_packed_classes() -> None:
    """Clear the cache of pickled classes, so that a new ractor gets their current state."""
    _packed_classes.clear()


def _packed(cls: type) -> tuple[int, bytes] | None:
    try:
        return _packed_classes[cls]
    except KeyError:
        encoder = Encoder(packs_classes=False)
        data = encoder.pickle(cls)
        packed = _packed_classes[cls] = None if encoder.attached else (link.new_id(), data)
        return packed


def _unpack_class(number: int, data: bytes) -> type:
    cls = _unpacked_classes.get(number)
    if cls is None:
        cls = _unpacked_classes[number] = pickle.loads(data)
    return cls


class _Attachment:
    def __init__(self, index: int) -> None:
        self._index = index

    def __reduce__(self) -> tuple[Any, ...]:
        return _attached, (self._index,)


def _attached(index: int) -> Descriptor:
    raise pickle.UnpicklingError("only a decoder that has the message's descriptors can load it")


class _Decoder(pickle.Unpickler):
    def __init__(self, data: bytes, descriptors: Sequence[Descriptor]) -> None:
        super().__init__(io.BytesIO(data))
        self._descriptors = descriptors

    def find_class(self, module: str, name: str) -> Any:
        found = super().find_class(module, name)
        return self._descriptors.__getitem__ if found is _attached else found


def _adopt_socket(
    descriptor: Descriptor, family: int, kind: int, protocol: int, timeout: float | None
) -> socket.socket:
    # All duplicates block or none does, and another ractor's loop may by now rely on the latter.
    blocks = os.get_blocking(descriptor.fd)
    adopted = socket.socket(family, kind, protocol, descriptor.detach())
    adopted.settimeout(None if blocks else timeout or 0.0)
    return adopted


def _adopt_file(descriptor: Descriptor, mode: str) -> io.FileIO:
    return io.FileIO(descriptor.detach(), mode)


def pickle_bare_exception(error: BaseException) -> bytes:
    encoder = Encoder(keeps_history=False)
    return encoder.pack(None, encoder.pickle(error))


def _explain(message: object, error: Exception) -> str:
    """Name the part that cannot be copied, and say where in the message it is."""
    if isinstance(error.__cause__, RecursionError):
        return f"cannot copy a {name_of(type(message))} to another ractor: it is nested too deeply"
    culprit, path, seen = message, "", {id(message)}
    while isinstance(culprit, dict | list | tuple | set | frozenset) or not is_standard(
        type(culprit)
    ):
        for step, key, part in parts(culprit):
            if id(part) not in seen and not _can_copy(part, without=seen):
                culprit, path = part, path + step.format(key)
                seen.add(id(part))
                break
        else:
            break
    place = f" (at {path.strip()} in the {name_of(type(message))})" if path else ""
    return f"cannot copy a {name_of(type(culprit))}{place} to another ractor: {error}"


def _can_copy(thing: object, without: set[int]) -> bool:
    """Whether `thing` can be pickled, ignoring references to its containers in `without`."""
    if type(thing) in (int, float, str, bytes):
        return True

    class Trial(Encoder):
        def persistent_id(self, part: object) -> int | None:
            return 0 if id(part) in without else None

    try:
        Trial().dump(thing)
    except Exception:
        return False
    return True

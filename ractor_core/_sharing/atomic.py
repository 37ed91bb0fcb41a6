"""One value that many ractors can read and change.

It is pickled in a file in memory. A writer puts the new value beside the old one and then
switches the header, so a writer that is killed at any point leaves a whole value. The file's
lock is the kernel's, which frees it when its holder dies.
"""

from __future__ import annotations

import contextlib
import os
import struct
import weakref
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, Generic, NoReturn, TypeVar

from .._messages.copying import decode, encode_for
from .._transport import file_locks
from .._transport.descriptors import Descriptor, new_file, read_from, write_at
from .._transport.keeper_link import link
from .._values.shareable import Shareable
from .._waiting.interrupts import uninterruptible

if TYPE_CHECKING:
    from .._messages.copying import Encoder

T = TypeVar("T")
_HEADER = struct.Struct("QQQ")  # Version, and the value's offset and size.
_atomics: weakref.WeakValueDictionary[int, Atomic[Any]] = weakref.WeakValueDictionary()


class Atomic(Shareable, Generic[T]):
    """One value that many ractors can read and change. Values go in and come out as copies."""

    __slots__ = ("__weakref__", "_file", "_id")

    def __init__(self, value: T) -> None:
        payload = encode_for(None, value)
        self._id = link.new_id()
        self._file = new_file(_HEADER.pack(0, _HEADER.size, len(payload)) + payload)
        _atomics[self._id] = self

    def get(self) -> T:
        return self._read()[1]

    def set(self, value: T) -> None:
        self._write(encode_for(None, value), None)

    def get_and_set(self, value: T) -> T:
        payload = encode_for(None, value)
        while True:
            version, old = self._read()
            if self._write(payload, version):
                return old

    def compare_and_set(self, expected: T, value: T) -> bool:
        """Set it only if it equals `expected`, and say whether it did."""
        payload = encode_for(None, value)
        while True:
            version, old = self._read()
            if not (old is expected or old == expected):
                return False
            if self._write(payload, version):
                return True

    def update(self, function: Callable[[T], T]) -> T:
        """Set the value to `function(value)` and return it. Retry if another writer came first."""
        while True:
            version, old = self._read()
            new = function(old)
            if self._write(encode_for(None, new), version):
                return new

    @uninterruptible
    def _read(self) -> tuple[int, T]:
        with self._locked() as (version, offset, size):
            payload = read_from(self._file, offset, size)
        return version, decode(payload)

    @uninterruptible
    def _write(self, payload: bytes, only_version: int | None) -> bool:
        with self._locked() as (version, offset, size):
            if only_version not in (None, version):
                return False
            start = _HEADER.size if _HEADER.size + len(payload) <= offset else offset + size
            write_at(self._file, payload, start)
            write_at(self._file, _HEADER.pack(version + 1, start, len(payload)), 0)
            if offset + size > start + len(payload) + 65536:
                os.ftruncate(self._file.fd, start + len(payload))
            return True

    @contextlib.contextmanager
    def _locked(self) -> Iterator[tuple[int, ...]]:
        with file_locks.locked(self._file):
            yield _HEADER.unpack(os.pread(self._file.fd, _HEADER.size, 0))

    def _reduce_in_message(self, encoder: Encoder) -> tuple[Any, ...]:
        return _rebuild, (self._id, encoder.attach(self._file))

    def __reduce__(self) -> NoReturn:
        raise TypeError("an Atomic can be sent to a ractor, but not pickled")

    def __repr__(self) -> str:
        return f"Atomic({self.get()!r})"


def _rebuild(number: int, file: Descriptor) -> Atomic[Any]:
    with file_locks.turn:
        atomic = _atomics.get(number)
        if atomic is None:
            atomic = _atomics[number] = Atomic.__new__(Atomic)
            atomic._id, atomic._file = number, file
        else:
            os.close(file.detach())
        return atomic

"""Bytes in shared memory, which move between ractors without being copied."""

from __future__ import annotations

import _thread
import contextlib
import mmap
import operator
import os
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from .. import _cpython
from .._errors import MovedError
from .._transport.descriptors import Descriptor, new_file, read_from

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer

    from .copying import Encoder


_LARGE = 4 * 1024 * 1024


class StillInUseError(TypeError, BufferError):
    """Raised on moving a Buffer whose view is in use. Every refused move is a TypeError."""


class Buffer:
    """Shared memory that belongs to one ractor at a time, and moves without being copied.

    `Buffer(size)` holds that many zero bytes, and `Buffer(data)` holds a copy of the data.
    """

    __slots__ = ("__weakref__", "_file", "_memory", "_size", "_view")

    def __init__(self, source: int | ReadableBuffer, /) -> None:
        try:
            size = operator.index(source)  # type: ignore[arg-type]
        except TypeError:
            try:
                content = memoryview(source)  # type: ignore[arg-type]
            except TypeError:
                raise TypeError(
                    f"Buffer takes a size or bytes, not {type(source).__name__}"
                ) from None
            whole = content.c_contiguous and content.nbytes
            self._adopt(new_file(content.cast("B") if whole else bytes(content)), content.nbytes)
            return
        if size < 0:
            raise ValueError(f"a Buffer's size cannot be negative: {size}")
        file = new_file()
        os.ftruncate(file.fd, size)
        self._adopt(file, size)

    def _adopt(self, file: Descriptor, size: int) -> None:
        self._file: Descriptor | None = file
        self._size = size
        self._memory: mmap.mmap | None = None  # Not mapped by a ractor that only passes it on.
        self._view: memoryview | None = None

    @property
    def view(self) -> memoryview:
        """A writable view of the bytes, for `numpy.frombuffer` or anything else."""
        file = self._own_file()
        if not self._size:
            return memoryview(bytearray())
        if self._memory is None:
            self._memory = mmap.mmap(file.fd, self._size)
        if self._view is None or _is_released(self._view):
            self._view = memoryview(self._memory)
        return self._view

    def __buffer__(self, flags: int) -> memoryview:
        return self.view[:]

    def __len__(self) -> int:
        self._own_file()
        return self._size

    def __bytes__(self) -> bytes:
        return read_from(self._own_file())

    def __repr__(self) -> str:
        return f"<Buffer of {self._size} bytes{'' if self._file else ', moved'}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return Buffer, (bytes(self),)

    def _reduce_in_message(self, encoder: Encoder) -> tuple[Any, ...]:
        file = self._own_file() if encoder.moving else new_file(self.view)
        return _rebuild, (encoder.attach(file), self._size)

    def _own_file(self) -> Descriptor:
        if self._file is None:
            raise MovedError("this Buffer was moved to another ractor")
        return self._file

    @contextlib.contextmanager
    def _moving(self) -> Iterator[None]:
        file = self._own_file()
        self._release_view()
        self._file = None
        try:
            yield
        except BaseException:
            self._file = file
            raise
        self._file = file
        del file
        self._free()

    def _free(self) -> None:
        """Release the memory. A large buffer is released in a thread, as unmapping it is slow."""
        last_references = [self._view, self._memory, self._file]
        self._view = self._memory = self._file = None
        if self._size >= _LARGE and last_references[2]:
            with contextlib.suppress(RuntimeError):  # No new threads while Python shuts down.
                _thread.start_new_thread(last_references.clear, ())

    def __del__(self) -> None:
        if hasattr(self, "_view"):
            self._free()

    def _release_view(self) -> None:
        if self._memory is None:
            return
        with contextlib.suppress(BufferError):
            if self._view is not None:
                self._view.release()
        # Every view of a map refers to it.
        if _cpython.has_other_references(self, "_memory"):
            raise StillInUseError(
                "cannot move a Buffer while an array or a slice still uses its view:"
                " delete those first, or send a copy (without move=True)"
            )


def _is_released(view: memoryview) -> bool:
    try:
        return not view.nbytes
    except ValueError:
        return True


def _rebuild(file: Descriptor, size: int) -> Buffer:
    buffer = Buffer.__new__(Buffer)
    buffer._adopt(file, size)
    return buffer

"""Nameless kernel objects, and what differs about them between Linux and other systems.

Nothing here has a name that could be left behind or that another user could open: a descriptor
is only had by being handed one, and the kernel frees the object with its last holder.
"""

from __future__ import annotations

import contextlib
import mmap
import os
import struct
import sys
from collections.abc import Sequence

from .system import CAN_FORK, require_fork

if CAN_FORK:
    import fcntl
    import resource

# Room for the application's own files, and for the most that one packet can bring.
HEADROOM = 300
_HAS_MEMFD = sys.platform == "linux" and hasattr(os, "memfd_create")
_DARWIN_PUNCH_HOLE = 99
_next_fd_to_check = 0


class Descriptor:
    """A file descriptor that is closed when the last reference to this object goes.

    No thread can therefore close it while another thread is using it.
    """

    __slots__ = ("fd",)

    def __init__(self, fd: int) -> None:
        self.fd = fd
        make_room_after(fd)

    def detach(self) -> int:
        fd, self.fd = self.fd, -1
        return fd

    def __del__(self, close=os.close) -> None:  # type: ignore[no-untyped-def]
        # `close` is bound early because globals may be gone when the interpreter shuts down.
        if self.fd >= 0:
            # Another finalizer in the same cycle of garbage must not use a number that is reused.
            close(self.detach())


def make_room_after(fd: int) -> None:
    """Raise the soft limit on open files, often just 1,024, once it comes near."""
    global _next_fd_to_check
    if fd < _next_fd_to_check:
        return
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft != resource.RLIM_INFINITY and fd >= soft - HEADROOM:
        wanted = 2 * soft + HEADROOM
        with contextlib.suppress(ValueError, OSError):
            limit = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
            resource.setrlimit(resource.RLIMIT_NOFILE, (limit, hard))
    _next_fd_to_check = fd + 16


def new_file(content: bytes | memoryview = b"") -> Descriptor:
    """A file in memory."""
    require_fork()
    if sys.platform == "linux" and _HAS_MEMFD:
        file = Descriptor(os.memfd_create("ractor", os.MFD_CLOEXEC | os.MFD_ALLOW_SEALING))
    else:
        import tempfile

        with tempfile.TemporaryFile() as unlinked:
            file = Descriptor(os.dup(unlinked.fileno()))
    write_at(file, content, 0)
    return file


def write_at(file: Descriptor, content: bytes | memoryview, offset: int) -> None:
    rest = memoryview(content)
    while rest:
        written = os.pwrite(file.fd, rest[: 1 << 30], offset)
        rest, offset = rest[written:], offset + written


def read_from(file: Descriptor, offset: int = 0, size: int | None = None) -> bytes:
    """Up to `size` bytes, however many calls that takes; by default all the rest."""
    end = os.fstat(file.fd).st_size
    if size is not None:
        end = min(end, offset + size)
    parts = []
    while offset < end and (part := os.pread(file.fd, min(end - offset, 1 << 30), offset)):
        parts.append(part)
        offset += len(part)
    return b"".join(parts)


def new_append_only_file() -> Descriptor:
    file = new_file()
    fcntl.fcntl(file.fd, fcntl.F_SETFL, os.O_APPEND)
    return file


def seal(file: Descriptor) -> None:
    """Make every later `append` fail, in every process."""
    if sys.platform == "linux" and _HAS_MEMFD:
        fcntl.fcntl(file.fd, fcntl.F_ADD_SEALS, fcntl.F_SEAL_GROW)
    else:
        os.fchmod(file.fd, 0)


def is_sealed(file: Descriptor) -> bool:
    if sys.platform == "linux" and _HAS_MEMFD:
        return bool(fcntl.fcntl(file.fd, fcntl.F_GET_SEALS) & fcntl.F_SEAL_GROW)
    return not os.fstat(file.fd).st_mode & 0o777


def _append_unless_sealed(fd: int, parts: Sequence[bytes]) -> int:
    if not os.fstat(fd).st_mode & 0o777:
        raise PermissionError
    return os.writev(fd, parts)


# Raises PermissionError for a sealed file.
append = os.writev if _HAS_MEMFD else _append_unless_sealed


def free_range(file: Descriptor, start: int, end: int) -> None:
    """Give back the memory of whole pages, leaving a hole."""
    with contextlib.suppress(OSError):  # Where there are no holes, it is freed with the file.
        if sys.platform == "linux":
            with mmap.mmap(file.fd, end - start, offset=start) as pages:
                pages.madvise(mmap.MADV_REMOVE)
        elif sys.platform == "darwin":
            fcntl.fcntl(file.fd, _DARWIN_PUNCH_HOLE, struct.pack("IIqq", 0, 0, start, end - start))

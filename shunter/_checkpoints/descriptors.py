"""The descriptors that a process has open, and which of them processes can safely share."""

import contextlib
import errno
import fcntl
import os
import socket
import stat
import sys

_KINDS = {"socket": "a socket", "pipe": "a pipe", "anon_inode:[eventpoll": "an event loop"}
_DARWIN_LONGEST_PATH = 1024


def open_descriptors() -> dict[int, os.stat_result]:
    found = {}
    for name in os.listdir("/dev/fd"):
        with contextlib.suppress(OSError):  # the listing's own
            found[int(name)] = os.fstat(int(name))
    return found


def has_port_or_file() -> bool:
    """Whether the process has a bound socket or a named file open, other than a log.

    The descriptors that ractors use do not count: they have neither a name nor an address.
    """
    for descriptor, status in open_descriptors().items():
        if descriptor <= 2:
            continue
        is_named_file = stat.S_ISREG(status.st_mode) and status.st_nlink
        if stat.S_ISSOCK(status.st_mode):
            with contextlib.suppress(OSError), socket.socket(fileno=os.dup(descriptor)) as copy:
                if copy.getsockname():
                    return True
        elif is_named_file and not is_shareable(descriptor, status):
            return True
    return False


def lowest_free_descriptor() -> int | None:
    with contextlib.suppress(OSError):
        os.close(descriptor := os.dup(2))
        return descriptor
    return None


def is_shareable(descriptor: int, status: os.stat_result) -> bool:
    """Whether it does no harm that several processes have this file open."""
    try:
        return _is_log(descriptor, status) or _is_loaded_library(descriptor)
    except OSError as error:  # Another thread may have closed it since it was listed.
        return error.errno == errno.EBADF


def _is_log(descriptor: int, status: os.stat_result) -> bool:
    flags = fcntl.fcntl(descriptor, fcntl.F_GETFL)
    is_appended = flags & os.O_APPEND and flags & os.O_ACCMODE == os.O_WRONLY
    return bool(is_appended) and stat.S_ISREG(status.st_mode)


def _is_loaded_library(descriptor: int) -> bool:
    """Whether this is a loaded library's file. libffi, which ctypes loads, keeps its own open."""
    with contextlib.suppress(OSError), open("/proc/self/maps", "rb") as maps:
        ending = b" %s\n" % os.readlink(b"/proc/self/fd/%d" % descriptor)
        return any(line.endswith(ending) and b" r-xp " in line for line in maps)
    return False


def name_of(descriptor: int) -> str:
    """Describe a descriptor for the log: its path, or its kind."""
    with contextlib.suppress(OSError):
        name = os.readlink(f"/proc/self/fd/{descriptor}")
        return name if name.startswith("/") else _KINDS.get(name.rstrip(":[]0123456789"), "a file")
    with contextlib.suppress(OSError):
        if stat.S_ISSOCK((status := os.fstat(descriptor)).st_mode):
            return "a socket"
        if stat.S_ISFIFO(status.st_mode):  # On macOS a kqueue is one too, with no inode.
            return "a pipe" if status.st_ino else "an event loop"
        if sys.platform == "darwin" and hasattr(fcntl, "F_GETPATH"):
            path = fcntl.fcntl(descriptor, fcntl.F_GETPATH, bytes(_DARWIN_LONGEST_PATH))
            return os.fsdecode(path.partition(b"\0")[0])
    return "a file"

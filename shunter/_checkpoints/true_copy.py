"""Whether a fork would be a true copy. It has only the forking thread, and it shares descriptors
and shared memory with the original where a cold start would have its own."""

import contextlib
import fcntl
import os
import signal
import socket
import stat
import sys

from .. import _cpython
from .obstacle import Obstacle

_KINDS = {"socket": "a socket", "pipe": "a pipe", "anon_inode:[eventpoll": "an event loop"}
# Threads that a process works without, by the first 15 characters of their names. Any other may be
# waited for, as those of Go's runtime, of OpenMP and of polars' pool are.
_HARMLESS_THREADS = (
    "jemalloc_bg_thd",  # Returns free memory early. jemalloc turns that off in a fork.
    "polars-ooc-clea",  # Deletes the files that polars has spilled to, as its next start does too.
)
_PF_EXITING = 0x4  # Among the kernel's flags for a thread.


def open_descriptors() -> dict[int, os.stat_result]:
    found = {}
    for name in os.listdir("/dev/fd"):
        with contextlib.suppress(OSError):  # the listing's own
            found[int(name)] = os.fstat(int(name))
    return found


def has_port_or_file() -> bool:
    """Other than a log. The descriptors that ractors use have neither a name nor an address."""
    for descriptor, status in open_descriptors().items():
        if descriptor <= 2:
            continue
        is_named_file = stat.S_ISREG(status.st_mode) and status.st_nlink
        if stat.S_ISSOCK(status.st_mode):
            with contextlib.suppress(OSError), socket.socket(fileno=os.dup(descriptor)) as copy:
                if copy.getsockname():
                    return True
        elif is_named_file and not _is_shareable(descriptor, status):
            return True
    return False


def _lowest_free_descriptor() -> int | None:
    with contextlib.suppress(OSError):
        os.close(descriptor := os.dup(2))
        return descriptor
    return None


def _native_threads() -> dict[str, str]:
    """Return the name of each other thread that a fork would miss, by its id."""
    found = {}
    with contextlib.suppress(OSError):
        for thread in set(os.listdir("/proc/self/task")) - {str(os.getpid())}:
            with contextlib.suppress(OSError), open(f"/proc/self/task/{thread}/stat", "rb") as file:
                name, _, fields = file.read().partition(b"(")[2].rpartition(b")")
                # A thread that has been joined is listed for a moment longer.
                if fields and not int(fields.split()[6]) & _PF_EXITING:
                    found[thread] = name.decode(errors="replace")
    return {thread: name for thread, name in found.items() if name not in _HARMLESS_THREADS}


def _shared_mappings() -> int:
    with contextlib.suppress(OSError), open("/proc/self/maps", "rb") as file:
        return file.read().count(b" rw-s ")
    # Without /proc, take the module that makes semaphores for one of them.
    return "multiprocessing.synchronize" in sys.modules


def _is_shareable(descriptor: int, status: os.stat_result) -> bool:
    """Whether it does no harm that several processes have this file open."""
    return _is_log(descriptor, status) or _is_loaded_library(descriptor)


def _is_log(descriptor: int, status: os.stat_result) -> bool:
    flags = fcntl.fcntl(descriptor, fcntl.F_GETFL)
    is_appended = flags & os.O_APPEND and flags & os.O_ACCMODE == os.O_WRONLY
    return bool(is_appended) and stat.S_ISREG(status.st_mode)


def _is_loaded_library(descriptor: int) -> bool:
    """libffi, which ctypes loads, keeps its own file open in order to map it again."""
    with contextlib.suppress(OSError), open("/proc/self/maps", "rb") as maps:
        ending = b" %s\n" % os.readlink(b"/proc/self/fd/%d" % descriptor)
        return any(line.endswith(ending) and b" r-xp " in line for line in maps)
    return False


def _name_of(descriptor: int) -> str:
    with contextlib.suppress(OSError):
        name = os.readlink(f"/proc/self/fd/{descriptor}")
        return name if name.startswith("/") else _KINDS.get(name.rstrip(":[]0123456789"), "a file")
    return "a file"


def is_bad_moment() -> bool:
    """A fork resets logging's lock, which its holder could then not release. Django imports the
    classes that its settings name with that lock held. An import hook may hold the import lock."""
    return _cpython.holds_a_lock_that_a_fork_resets()


class TrueCopy:
    def __init__(self) -> None:
        self._mappings = _shared_mappings()
        # The threads that outlived the last fork. While one runs, another fork would be in vain.
        self._blocking: set[str] = set()
        self.begin_process()

    def begin_process(self) -> None:
        """What is open now is the server's, or was found harmless before the fork."""
        self._descriptors = {key: it.st_ino for key, it in open_descriptors().items()}
        self._free_descriptor = _lowest_free_descriptor()

    def looks_unchanged(self) -> bool:
        """A guess at what `before_fork` would say, which is cheap enough for every module."""
        return (
            not _cpython.has_other_threads() and _lowest_free_descriptor() == self._free_descriptor
        )

    def before_fork(self) -> Obstacle | None:
        if _cpython.has_other_threads():
            return Obstacle("", "started a thread")
        if self._blocking and not self._blocking.isdisjoint(_native_threads()):
            return self.after_fork()
        for descriptor, status in open_descriptors().items():
            is_ours = self._descriptors.get(descriptor) == status.st_ino
            is_device = stat.S_ISCHR(status.st_mode)  # such as /dev/null or /dev/urandom
            if not (is_ours or is_device or _is_shareable(descriptor, status)):
                return Obstacle("", f"left {_name_of(descriptor)} open")
        if _shared_mappings() > self._mappings:
            return Obstacle("", "made shared memory or a semaphore")
        if any(signal.getitimer(signal.ITIMER_REAL)):
            return Obstacle("", "set an alarm")
        self._free_descriptor = _lowest_free_descriptor()
        return None

    def after_fork(self) -> Obstacle | None:
        """Check the original for threads of compiled code. Only now can that be done, because
        OpenBLAS ends its threads at each fork, and starts new ones when it needs them."""
        self._blocking = set(_native_threads())
        return Obstacle("", "started threads in compiled code") if self._blocking else None

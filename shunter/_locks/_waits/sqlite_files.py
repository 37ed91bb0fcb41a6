"""Tells a call that waits for a locked SQLite file from a slow query. This needs Linux.

A connection does not say which file it has, so the system is asked which open files are locked.
No file is opened for that: closing it again would drop all of this process's locks on it.
"""

import contextlib
import os
import struct
import sys
from typing import Any, NamedTuple

if sys.platform != "win32":
    import fcntl

_FLOCK = struct.Struct("hhqqi4x")
# The first byte and the length of what a writer locks: in a database, and in a WAL's index.
_WRITERS_BYTES = (0x40000000, 2)
_WAL_WRITERS_BYTES = (120, 1)


class LockedFile(NamedTuple):
    name: str
    pid: int

    @property
    def is_ours(self) -> bool:
        return self.pid == os.getpid()


def only_locked_file() -> LockedFile | None:
    """Return the open database file that has a writer, if there is exactly one.

    With several, there is no way to tell which of them a call waits for.
    """
    locked: dict[str, int] = {}
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            for descriptor in os.listdir("/proc/self/fd"):
                with contextlib.suppress(OSError):
                    path = os.readlink(f"/proc/self/fd/{descriptor}")
                    if path.startswith("/") and (pid := _writer(int(descriptor), path)):
                        locked[path.removesuffix("-shm")] = pid
    if len(locked) != 1:
        return None
    [(path, pid)] = locked.items()
    return LockedFile(os.path.basename(path), pid)


def _writer(descriptor: int, path: str) -> int | None:
    start, length = _WAL_WRITERS_BYTES if path.endswith("-shm") else _WRITERS_BYTES
    question = _FLOCK.pack(fcntl.F_RDLCK, os.SEEK_SET, start, length, 0)
    # Unlike F_GETLK, this also sees the locks of our own process.
    kind, _, first, _, pid = _FLOCK.unpack(fcntl.fcntl(descriptor, fcntl.F_OFD_GETLK, question))
    return pid if kind == fcntl.F_WRLCK and first >= start else None


def is_asleep(native_id: int | None) -> bool:
    """Return whether the thread sleeps, as SQLite does between its tries at a locked file.

    A thread with a slow query is running or waiting for the disk instead.
    """
    with contextlib.suppress(OSError), open(f"/proc/self/task/{native_id}/stat", "rb") as file:
        return file.read().rpartition(b")")[2].split()[0] == b"S"
    return False


def is_in_transaction(connection: Any) -> bool:
    sqlite = sys.modules["_sqlite3"]
    try:
        return bool(sqlite.Connection.in_transaction.__get__(connection))
    except (sqlite.Error, TypeError):  # It is closed.
        return False

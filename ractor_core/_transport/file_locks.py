"""Locks a file against other ractors. The kernel releases the lock if its holder dies."""

from __future__ import annotations

import contextlib
import os
import threading
from collections.abc import Iterator

from .descriptors import Descriptor
from .system import CAN_FORK

if CAN_FORK:
    import fcntl

# A file's lock belongs to the whole process, and closing any duplicate of the file frees it.
# So threads take turns, both at holding one and at closing a duplicate.
turn = threading.RLock()


@contextlib.contextmanager
def locked(file: Descriptor) -> Iterator[None]:
    with turn:
        try:
            fcntl.lockf(file.fd, fcntl.LOCK_EX)
            yield
        finally:
            fcntl.lockf(file.fd, fcntl.LOCK_UN)


def _reset_turn() -> None:
    global turn
    turn = threading.RLock()  # The thread that held it is not in this process.


if CAN_FORK:
    os.register_at_fork(after_in_child=_reset_turn)

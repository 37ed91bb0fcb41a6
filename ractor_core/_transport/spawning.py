"""Starting the keeper or a template, with descriptors in the places where it looks for them."""

from __future__ import annotations

import contextlib
import os
import signal
from collections.abc import Callable, Mapping, Sequence

from .. import _cpython
from .descriptors import Descriptor
from .system import CAN_FORK

if CAN_FORK:
    import fcntl

Spawn = Callable[[Sequence[str], Mapping[bytes, bytes], Mapping[int, int]], int]


def standard_streams() -> list[int]:
    """Those of 0, 1 and 2 that a subprocess would get."""
    streams = []
    for fd in range(3):
        with contextlib.suppress(OSError):
            if os.get_inheritable(fd):
                streams.append(fd)
    return streams


def _duplicate_above_targets(descriptors: Mapping[int, int]) -> dict[int, Descriptor]:
    """Duplicate the descriptors to high numbers, so that placing one cannot overwrite another."""
    return {
        theirs: Descriptor(fcntl.fcntl(ours, fcntl.F_DUPFD_CLOEXEC, max(descriptors) + 1))
        for theirs, ours in descriptors.items()
    }


def spawn_with_a_fork(
    command: Sequence[str], environment: Mapping[bytes, bytes], descriptors: Mapping[int, int]
) -> int:
    """As `spawn`, but the program has a child from the start: a fork of this process, in which
    this returns 0, with every signal blocked."""
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
    pid = None
    try:
        if pid := _cpython.fork():
            return pid
        try:
            if not _cpython.fork():
                return 0
            spare = _duplicate_above_targets(descriptors)
            for theirs, ours in spare.items():
                os.dup2(ours.fd, theirs)
            os.execve(command[0], list(command), environment)
        except OSError:
            os._exit(1)
    finally:
        if pid != 0:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def spawn(
    command: Sequence[str], environment: Mapping[bytes, bytes], descriptors: Mapping[int, int]
) -> int:
    """Start a program with `descriptors` (its number: ours) and every signal blocked.

    It unblocks them once it has its handlers, so a Ctrl-C cannot catch it starting.
    """
    spare = _duplicate_above_targets(descriptors)
    return os.posix_spawn(
        command[0],
        list(command),
        environment,
        file_actions=[(os.POSIX_SPAWN_DUP2, ours.fd, theirs) for theirs, ours in spare.items()],
        setsigmask=signal.valid_signals(),
    )

"""Waking a process that waits in `poll` or in an event loop."""

from __future__ import annotations

import os
import struct
import sys

from .descriptors import Descriptor

# Without eventfd, a notifier is both ends of a pipe. A FIFO would need only one descriptor, but
# libuv, and so uvloop, refuses to watch one on macOS.
NOTIFIER_DESCRIPTORS = 1 if hasattr(os, "eventfd") else 2
_NOTIFICATION = struct.pack("Q", 1)
_READ_SIZE = 8 if NOTIFIER_DESCRIPTORS == 1 else 65536  # All that it can hold.


class Notifier:
    """`fd` is readable from `notify` until `reset`.

    Whoever can notify also holds the reading end, so a write never raises SIGPIPE.
    """

    __slots__ = ("_reading", "_writing", "ends", "fd")

    def __init__(self, *ends: Descriptor) -> None:
        self.ends = ends
        self._reading, self._writing = ends[0], ends[-1]
        self.fd = self._reading.fd

    @classmethod
    def create(cls) -> Notifier:
        if sys.platform == "linux" and NOTIFIER_DESCRIPTORS == 1:
            return cls(Descriptor(os.eventfd(0, os.EFD_CLOEXEC | os.EFD_NONBLOCK)))
        pipe = cls(*map(Descriptor, os.pipe()))
        for end in pipe.ends:
            os.set_blocking(end.fd, False)
        return pipe

    @property
    def is_open(self) -> bool:
        """False once the collector has finalized an end, as it may in a cycle of garbage."""
        return self._reading.fd >= 0 and self._writing.fd >= 0

    def notify(self) -> None:
        try:  # noqa: SIM105 (suppress() would double the cost)
            os.write(self._writing.fd, _NOTIFICATION)
        except BlockingIOError:
            pass

    def reset(self) -> bool:
        """Make `fd` unreadable again, and return whether it had been notified."""
        try:
            return bool(os.read(self._reading.fd, _READ_SIZE))
        except BlockingIOError:
            return False

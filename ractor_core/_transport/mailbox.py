"""A port's queue: a file in memory that senders append to, and a notifier to wake the receiver.

One append is one system call, which the kernel orders with all others. So senders share no lock
that a stuck or killed one could keep, a message is safe once `append` returns, and the receiver
sees messages in the order in which they were sent, whoever sent them.

A record is `length, payload, length, marker`. Only a sender that is killed in the call leaves part
of one, and that part has no marker at its end, so the reader can tell and step over it.
"""

from __future__ import annotations

import contextlib
import mmap
import os
import struct
from collections import deque
from typing import NamedTuple

from . import descriptors
from .descriptors import Descriptor, append
from .notifier import NOTIFIER_DESCRIPTORS, Notifier

MAILBOX_DESCRIPTORS = 1 + NOTIFIER_DESCRIPTORS  # Without a gauge.
LARGEST_PAYLOAD = 1 << 30  # The kernel would cut a write of 2 GB short.
_LENGTH = struct.Struct("Q")
_MARKER_SIZE = 16
_FRAMING = 2 * _LENGTH.size + _MARKER_SIZE
# Ids travel in payloads, so the marker must not be the id itself.
_MARKER_MASK = 0x9E3779B97F4A7C15F39CC0605CEDC835
_BATCH = 64 * 1024
_FREE_EVERY = 256 * 1024


class Gauge(NamedTuple):
    """How full a port with a capacity is. `room` is readable while there may be some."""

    counts: Descriptor
    room: Notifier


class Mailbox:
    """The senders' side. Another process makes it again from the descriptors in `fds`."""

    __slots__ = ("fds", "file", "gauge", "marker", "notifier")

    def __init__(self, port_id: int, *parts: Descriptor) -> None:
        self.fds = [each.fd for each in parts]
        self.file = parts[0]
        self.notifier = Notifier(*parts[1:MAILBOX_DESCRIPTORS])
        gauge = parts[MAILBOX_DESCRIPTORS:]
        self.gauge = Gauge(gauge[0], Notifier(*gauge[1:])) if gauge else None
        self.marker = (port_id ^ _MARKER_MASK).to_bytes(_MARKER_SIZE, "little")

    @classmethod
    def create(cls, port_id: int, *gauge: Descriptor) -> Mailbox:
        return cls(port_id, descriptors.new_append_only_file(), *Notifier.create().ends, *gauge)

    @property
    def sealed(self) -> bool:
        return descriptors.is_sealed(self.file)

    def append(self, payload: bytes) -> bool:
        """Queue a payload and wake the receiver. Return False if the mailbox is sealed."""
        length = _LENGTH.pack(size := len(payload))
        try:
            written = append(self.file.fd, (length, payload, length, self.marker))
        except PermissionError:
            return False
        if written != size + _FRAMING:
            raise MemoryError(f"no room to queue a message of {size} bytes")
        self.notifier.notify()
        return True

    def notify(self) -> None:
        self.notifier.notify()

    def seal(self) -> None:
        descriptors.seal(self.file)
        if self.gauge:
            self.gauge.room.notify()  # For the senders that wait for room.

    def discard(self) -> None:
        """Seal, and free what is queued even though senders still have the file open."""
        self.seal()
        os.ftruncate(self.file.fd, 0)


class Reader:
    """The receiver's side, for one thread at a time. Read payloads go to `queue`."""

    __slots__ = ("_freed", "_offset", "mailbox", "queue")

    def __init__(self, mailbox: Mailbox) -> None:
        self.mailbox = mailbox
        self.queue: deque[bytes] = deque()
        self._offset = 0
        self._freed = 0

    def read_or_reset(self) -> bool:
        """Read some records and return True, or else reset the notifier and return False.

        The notifier stays readable for as long as anything may be unread. So any number of threads
        and loops can wait for it without knowing of each other.
        """
        if self.read():
            return True
        if self.mailbox.notifier.reset() and self.read():
            self.mailbox.notify()
            return True
        return False

    def read_all(self) -> None:
        """Read what is there now, and not what keeps coming."""
        end = os.fstat(self.mailbox.file.fd).st_size
        while self._offset < end and self.read():
            pass

    def read(self) -> bool:
        start = self._offset
        chunk = os.pread(self.mailbox.file.fd, _BATCH, start)
        if len(chunk) < _FRAMING:
            return False
        marker = self.mailbox.marker
        payloads = []
        at, last = 0, len(chunk) - _FRAMING
        while at <= last:
            end = at + 8 + _LENGTH.unpack_from(chunk, at)[0]
            if chunk[end : end + 24] != chunk[at : at + 8] + marker:
                break
            payloads.append(chunk[at + 8 : end])
            at = end + 24
        if not payloads:
            payloads, at = self._read_irregular(start, chunk[:8])
        if self._offset == start:  # Unless a signal handler has read them meanwhile.
            # No KeyboardInterrupt can fall between these two, as there is no call between them.
            self._offset = start + at
            self.queue.extend(payloads)
            if start + at - self._freed >= _FREE_EVERY:
                self._free()
        return bool(payloads)

    def _read_irregular(self, start: int, length: bytes) -> tuple[list[bytes], int]:
        """Read a record that is larger than a batch, still being written, or after a cut one."""
        file, marker = self.mailbox.file, self.mailbox.marker
        (size,) = _LENGTH.unpack(length)
        with contextlib.suppress(OverflowError):  # The length itself may have been cut.
            if descriptors.read_from(file, start + 8 + size, 24) == length + marker:
                return [descriptors.read_from(file, start + 8, size)], size + _FRAMING
        # The first marker from here ends the first whole record, which says how long it is.
        at = start
        while len(window := os.pread(file.fd, _BATCH, at)) >= _MARKER_SIZE:
            if (found := window.find(marker)) >= 0:
                end = at + found - 8
                (size,) = _LENGTH.unpack(os.pread(file.fd, 8, end))
                return [descriptors.read_from(file, end - size, size)], end + 24 - start
            at += len(window) - _MARKER_SIZE + 1
        return [], 0

    def _free(self) -> None:
        end = self._offset - self._offset % mmap.ALLOCATIONGRANULARITY
        descriptors.free_range(self.mailbox.file, self._freed, end)
        self._freed = end

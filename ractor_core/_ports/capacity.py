"""Keeping a port within its capacity, by a gauge of how full it is.

Senders count what they have sent and the receiver what it has taken. Nothing is reserved ahead, so
a sender that is killed cannot take room with it.
"""

from __future__ import annotations

import os
import struct

from .._transport import file_locks
from .._transport.descriptors import Descriptor, new_file
from .._transport.mailbox import Gauge, Mailbox
from .._transport.notifier import Notifier

_COUNTS = struct.Struct("QQQ")  # Capacity, sent and taken.
_COUNT = struct.Struct("Q")
_SENT_AT, _TAKEN_AT = _COUNT.size, 2 * _COUNT.size
LARGEST_CAPACITY = 2**64 - 1


def new_gauge(capacity: int) -> tuple[Descriptor, ...]:
    """Return the descriptors of a Gauge, for `Mailbox.create`."""
    return new_file(_COUNTS.pack(capacity, 0, 0)), *Notifier.create().ends


def append_if_room(mailbox: Mailbox, payload: bytes) -> bool | None:
    """As `mailbox.append`, but None if it is full."""
    assert mailbox.gauge is not None
    counts, room = mailbox.gauge
    with file_locks.locked(counts):
        if (sent := _sent_if_room(counts)) is None:
            room.reset()
            if (sent := _sent_if_room(counts)) is None and not mailbox.sealed:
                return None
            room.notify()  # Other senders may be waiting for the notification that we reset.
        if sent is None or not mailbox.append(payload):
            return False
        os.pwrite(counts.fd, _COUNT.pack(sent + 1), _SENT_AT)
        return True


def note_taken(gauge: Gauge, taken: int) -> None:
    counts, room = gauge
    os.pwrite(counts.fd, _COUNT.pack(taken), _TAKEN_AT)
    room.notify()


def _sent_if_room(counts: Descriptor) -> int | None:
    capacity, sent, taken = _COUNTS.unpack(os.pread(counts.fd, _COUNTS.size, 0))
    # More is taken than sent if a sender was killed before it had counted its message.
    return max(sent, taken) if sent - taken < capacity else None

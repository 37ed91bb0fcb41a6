"""What the keeper and the other processes agree on: descriptor numbers, signals and packets.

A packet is plain values and descriptors, sent whole or not at all.
"""

from __future__ import annotations

import _socket
import contextlib
import errno
import marshal
import os
import select
import signal
import sys
import time
from array import array
from collections.abc import Sequence
from typing import Any

from .descriptors import Descriptor, make_room_after, new_file, read_from
from .system import CAN_FORK

MOST_DESCRIPTORS = 200  # Linux allows 253 in a packet.
# An id is a process's random prefix followed by a serial number of this many bits.
SERIAL_BITS = 48
DEFAULT_TEMPLATE = 0
# Where the keeper and the templates find the descriptors that they are started with.
CONTROL_FD, LIFELINE_FD = 3, 4
INCOMING_FD = 5  # The keeper: its end of the control socket.
FIRST_MAILBOX_FD = 5  # A template: the mailbox of its orders.

GROUP_SIGNALS: tuple[signal.Signals, ...]
if CAN_FORK:
    if sys.platform == "linux":
        INTERRUPT_SIGNAL = signal.SIGRTMIN + 7
    else:
        INTERRUPT_SIGNAL = signal.SIGVTALRM
    # Ignored by default, so it cannot end a ractor that has no handler or is now another program.
    STACK_DUMP_SIGNAL = signal.SIGURG
    # What a terminal or a service manager sends to a whole process group. The main ractor decides.
    GROUP_SIGNALS = (signal.SIGINT, signal.SIGHUP, signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2)
else:  # Only so that they can be imported.
    INTERRUPT_SIGNAL = STACK_DUMP_SIGNAL = signal.SIGINT
    GROUP_SIGNALS = ()

CONTROL_TYPE = _socket.SOCK_DGRAM
_LARGEST_INLINE = 32 * 1024 if sys.platform == "linux" else 1024
_ANSWER_TYPE = _socket.SOCK_SEQPACKET if sys.platform == "linux" else _socket.SOCK_STREAM
# macOS shuts a socket down if its sender closes it while it is in flight.
_NEEDS_RECEIPTS = sys.platform != "linux"
_IN_A_FILE = b"\0"  # No marshalled value looks like this.
_CLOSE_ON_EXEC = getattr(_socket, "MSG_CMSG_CLOEXEC", 0)
_NO_SIGPIPE = getattr(_socket, "MSG_NOSIGNAL", 0)
if CAN_FORK:
    _ANCILLARY_SIZE = _socket.CMSG_SPACE((MOST_DESCRIPTORS + 3) * array("i").itemsize)
    _TRUNCATED = _socket.MSG_CTRUNC
    _DONT_WAIT = _socket.MSG_DONTWAIT


class Receipt:
    """Readable once a packet's descriptors have arrived. What it keeps must stay open till then."""

    def __init__(self, fd: int, *kept: object) -> None:
        self.fd = fd
        self._kept = kept

    def wait(self, seconds: float) -> bool:
        poller = select.poll()
        poller.register(self.fd, select.POLLIN)
        return bool(poller.poll(seconds * 1000))


class Channel(_socket.socket):
    """One end of a socket pair. Like a `Descriptor`, it closes with its last reference.

    It is built on the C class, as the `socket` module's layer would slow each ractor's start.
    """

    __slots__ = ()

    def __init__(self, fd: int, kind: int = _ANSWER_TYPE) -> None:
        super().__init__(_socket.AF_UNIX, kind, 0, fd)
        self.setblocking(True)  # Whatever the application's default timeout is.
        make_room_after(fd)

    def __del__(self) -> None:
        self.close()

    @classmethod
    def pair(cls, kind: int = _ANSWER_TYPE) -> tuple[Channel, Descriptor]:
        ours, theirs = _socket.socketpair(_socket.AF_UNIX, kind)
        return cls(ours.detach(), kind), Descriptor(theirs.detach())

    def put(self, value: Any, fds: Sequence[int] = ()) -> Receipt | None:
        """Send a value and descriptors. On systems other than Linux this may return a Receipt.

        Keep the receipt until it is readable. On the control socket, keep `fds` open until then
        too.
        """
        data, file = marshal.dumps(value), None
        if len(data) > _LARGEST_INLINE:
            file = new_file(data)
            data, fds = _IN_A_FILE, [*fds, file.fd]
        if not (fds and _NEEDS_RECEIPTS):
            self._send(data, fds)
            return None
        if self.type == CONTROL_TYPE:  # All senders share it, so each brings a pipe for the reply.
            ours, theirs = map(Descriptor, os.pipe())
            self._send(data, [theirs.fd, *fds])
            return Receipt(ours.fd, ours, theirs, file)
        # A channel has one answer. Its other end is shut on arrival, or closed if the asker ends.
        receipt = Receipt(self.fileno(), self, *(Descriptor(os.dup(fd)) for fd in fds))
        self._send(data, fds)
        with contextlib.suppress(OSError):
            self.shutdown(_socket.SHUT_WR)
        return receipt

    def _send(self, data: bytes, fds: Sequence[int]) -> None:
        rights = [(_socket.SOL_SOCKET, _socket.SCM_RIGHTS, array("i", fds))] if fds else []
        for _ in range(5000):
            try:
                self.sendmsg([data], rights, _NO_SIGPIPE)
                return
            except OSError as error:
                if error.errno in (errno.ENOTCONN, errno.EDESTADDRREQ):  # The other end is closed.
                    raise ConnectionResetError(error.errno, error.strerror) from None
                # Both mean that the other end is behind, and neither can be waited for.
                if error.errno not in (errno.ENOBUFS, errno.ETOOMANYREFS):
                    raise
                time.sleep(0.001)
        self.sendmsg([data], rights, _NO_SIGPIPE)

    def get(self, *, wait: bool) -> tuple[Any, list[Descriptor]]:
        flags = _CLOSE_ON_EXEC if wait else _CLOSE_ON_EXEC | _DONT_WAIT
        try:
            data, ancillary, outcome, _ = self.recvmsg(_LARGEST_INLINE, _ANCILLARY_SIZE, flags)
        except OSError as error:
            if sys.platform != "darwin" or error.errno not in (errno.EMSGSIZE, errno.EMFILE):
                raise
            # macOS has dropped the descriptors that did not fit, and left the rest of the packet.
            data, ancillary, outcome = self.recv(_LARGEST_INLINE, _DONT_WAIT), [], _TRUNCATED
        descriptors = [Descriptor(fd) for _, _, fds in ancillary for fd in array("i", fds)]
        if not _CLOSE_ON_EXEC:
            for descriptor in descriptors:
                os.set_inheritable(descriptor.fd, False)
        if descriptors and _NEEDS_RECEIPTS:
            with contextlib.suppress(OSError):  # The sender is gone.
                if self.type == CONTROL_TYPE:
                    receipt = descriptors.pop(0)
                    os.write(receipt.fd, b"x")
                else:
                    self.shutdown(_socket.SHUT_WR)
        if outcome & _TRUNCATED:
            raise OSError(errno.EMFILE, os.strerror(errno.EMFILE))
        if not data:
            raise EOFError
        if data == _IN_A_FILE:
            data = read_from(descriptors.pop())
        return marshal.loads(data), descriptors


def do_nothing(signal_number: int, frame: object) -> None:
    """Ignore a signal. Unlike SIG_IGN, a handler is not inherited by programs that we start."""

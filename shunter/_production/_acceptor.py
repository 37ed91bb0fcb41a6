"""Takes this worker's share of the connections on the shared sockets.

Left to the kernel, the worker that wakes first takes a whole burst of connections, and keep-alive
clients then stay with it while the other cores idle. So a worker that has more connections than
another leaves a new one waiting for a moment, and takes it only if nobody else has.
"""

import asyncio
import contextlib
import errno
import logging
import select
import socket
import ssl
from collections.abc import Callable, Sequence, Sized

from ._board import Board

logger = logging.getLogger("uvicorn.error")

_BATCH = 16
_GLANCE_SECONDS = 0.001
# Counted in turns of our own loop, so a busy worker gives its equally busy peers longer.
_GLANCES = 20
_OUT_OF_RESOURCES = (errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM)


class Acceptor:
    def __init__(
        self,
        listeners: Sequence[socket.socket],
        make_protocol: Callable[[], asyncio.Protocol],
        tls: ssl.SSLContext | None,
        connections: Sized,
        board: Board,
        seat: int,
    ) -> None:
        self.handshakes: set[asyncio.Task[None]] = set()
        self._listeners = {listener.fileno(): listener for listener in listeners}
        self._make_protocol = make_protocol
        self._tls = tls
        self._connections = connections
        self._board = board
        self._seat = seat
        self._loop = asyncio.get_running_loop()
        self._accepting = False
        self._timer: asyncio.TimerHandle | None = None
        self._pending = select.poll()
        for descriptor, listener in self._listeners.items():
            listener.setblocking(False)
            self._pending.register(descriptor, select.POLLIN)
        # The most connections held in this tick and the one before. Going back up to that many
        # needs no waiting, which keeps short connections, that need no balancing, fast.
        self._peak = self._earlier_peak = 0

    def start(self) -> None:
        self._accepting = True
        self._resume()

    def tick(self) -> None:
        self._earlier_peak, self._peak = self._peak, 0
        if self._accepting:
            self._publish()

    def close(self, *, empty_backlog: bool) -> None:
        """Closing a socket's last copy resets the connections that wait in its backlog."""
        if self._accepting:
            self._pause()
        for listener in self._listeners.values():
            while self._accepting and empty_backlog and self._accept(listener):
                pass
            listener.close()
        self._accepting = False
        if self._timer:
            self._timer.cancel()
        self._board.stop_accepting(self._seat)

    def _publish(self) -> int:
        count = len(self._connections) + len(self.handshakes)
        self._board.set_connections(self._seat, count)
        return count

    def _has_room(self) -> bool:
        count = self._publish()
        return (
            count < self._peak
            or count < self._earlier_peak
            or count <= self._board.fewest_connections()
        )

    def _resume(self) -> None:
        self._timer = None
        for descriptor, listener in self._listeners.items():
            self._loop.add_reader(descriptor, self._on_pending, listener)

    def _pause(self) -> None:
        for descriptor in self._listeners:
            self._loop.remove_reader(descriptor)

    def _resume_later(self, seconds: float, then: Callable[[], None]) -> None:
        self._pause()
        self._timer = self._loop.call_later(seconds, then)

    def _on_pending(self, listener: socket.socket) -> None:
        if not self._has_room():
            self._resume_later(_GLANCE_SECONDS, self._glance)
            return
        for _ in range(_BATCH):
            if not (self._accept(listener) and self._has_room()):
                break

    def _glance(self, left: int = _GLANCES) -> None:
        pending = self._pending.poll(0)
        if pending and left and not self._has_room():
            self._timer = self._loop.call_later(_GLANCE_SECONDS, self._glance, left - 1)
            return
        self._resume()
        if pending:
            self._accept(self._listeners[pending[0][0]])

    def _accept(self, listener: socket.socket) -> bool:
        try:
            connection, _ = listener.accept()
        except OSError as error:
            # Any other error means that a peer was quicker, or that the client has left.
            if error.errno in _OUT_OF_RESOURCES:
                logger.error("Cannot accept a connection: %s. Trying again.", error.strerror)
                self._resume_later(1, self._resume)
            return False
        self.handshakes.add(self._loop.create_task(self._connect(connection)))
        self._peak = max(self._peak, self._publish())
        return True

    async def _connect(self, connection: socket.socket) -> None:
        try:
            with contextlib.suppress(OSError):  # A failed TLS handshake is the client's affair.
                await self._loop.connect_accepted_socket(
                    self._make_protocol, connection, ssl=self._tls
                )
        finally:
            self.handshakes.discard(asyncio.current_task())

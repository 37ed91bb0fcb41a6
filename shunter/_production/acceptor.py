"""Takes connections from the shared sockets: this worker's share, and those nobody else takes."""

import asyncio
import errno
import logging
import select
import socket
import ssl
from collections.abc import Callable, Sequence

from .fair_share import FairShare

logger = logging.getLogger("uvicorn.error")

_BATCH = 16
_RECHECK_SECONDS = 0.001
# How often to recheck before taking a connection that is another worker's turn. Each recheck takes
# a turn of our own loop, so a busy worker gives its equally busy peers longer.
_RECHECKS = 25
_OUT_OF_RESOURCES = (errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM)


class Acceptor:
    def __init__(
        self,
        listeners: Sequence[socket.socket],
        make_protocol: Callable[[], asyncio.Protocol],
        tls: ssl.SSLContext | None,
        share: FairShare,
    ) -> None:
        self.handshakes: set[asyncio.Task[None]] = set()
        self._listeners = {listener.fileno(): listener for listener in listeners}
        self._make_protocol = make_protocol
        self._tls = tls
        self._share = share
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self._pending = select.poll()
        for descriptor, listener in self._listeners.items():
            listener.setblocking(False)
            self._pending.register(descriptor, select.POLLIN)

    def start(self) -> None:
        self._share.is_accepting = True
        self._share.publish()
        self._resume()

    def close(self, *, empty_backlog: bool) -> None:
        """Stop accepting connections, and close this worker's copies of the sockets.

        With `empty_backlog`, first accept the connections that are waiting, because closing the
        last copy of a socket resets them.
        """
        if self._share.is_accepting and empty_backlog:
            for listener in self._listeners.values():
                while self._accept(listener):
                    pass
        self._pause()
        self._share.is_accepting = False
        self._share.publish()
        for listener in self._listeners.values():
            listener.close()

    def _pause(self) -> None:
        self._stop_waiting()
        for descriptor in self._listeners:
            self._loop.remove_reader(descriptor)

    def _resume(self) -> None:
        self._stop_waiting()
        for descriptor, listener in self._listeners.items():
            self._loop.add_reader(descriptor, self._on_pending, listener)

    def _stop_waiting(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = self._share.on_close = None

    def _on_pending(self, listener: socket.socket) -> None:
        if not self._share.has_room():
            self._pause()
            self._timer = self._loop.call_later(_RECHECK_SECONDS, self._recheck, _RECHECKS)
            self._share.on_close = self._resume_if_room
            return
        for _ in range(_BATCH):
            if not (self._accept(listener) and self._share.has_room()):
                break

    def _resume_if_room(self) -> None:
        if self._share.has_room():
            self._resume()

    def _recheck(self, left: int) -> None:
        if not self._pending.poll(0) or self._share.has_room():
            self._resume()
        elif left:
            self._timer = self._loop.call_later(_RECHECK_SECONDS, self._recheck, left - 1)
        else:
            self._share.widen(1)
            self._resume()

    def _accept(self, listener: socket.socket) -> bool:
        try:
            connection, _ = listener.accept()
        except OSError as error:
            # Any other error means that a peer was quicker, or that the client has left.
            if error.errno in _OUT_OF_RESOURCES:
                logger.error("Cannot accept a connection: %s. Trying again.", error.strerror)
                self._pause()
                self._timer = self._loop.call_later(1, self._resume)
            return False
        protocol = self._make_protocol()
        self._share.note_accepted(protocol)
        self.handshakes.add(self._loop.create_task(self._connect(connection, protocol)))
        return True

    async def _connect(self, connection: socket.socket, protocol: asyncio.Protocol) -> None:
        try:
            await self._loop.connect_accepted_socket(lambda: protocol, connection, ssl=self._tls)
        except OSError:  # A client's failed TLS handshake is not worth logging.
            self._share.discard(protocol)
        finally:
            self.handshakes.discard(asyncio.current_task())

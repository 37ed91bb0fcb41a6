"""Sends a reply's head and body in one system call and one packet. uvicorn takes two of each."""

import asyncio
from typing import Any

import uvicorn

from .._uvicorn import wrap_transports

# Beyond this, copying the body costs more than a second system call.
_LARGEST_JOINED = 32 * 1024


def join_writes(config: uvicorn.Config) -> None:
    """Make the HTTP protocol join its writes. Call it with a loaded config, on the serving loop."""
    flusher = _Flusher()
    wrap_transports(config, lambda transport: _JoiningTransport(transport, flusher))


class _Flusher:
    """Sends the heads whose bodies did not follow in the same turn of the loop."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self.waiting: list[_JoiningTransport] = []

    def schedule(self) -> None:
        self._loop.call_soon(self._flush)

    def _flush(self) -> None:
        transports, self.waiting = self.waiting, []
        for transport in transports:
            if transport.head:
                transport.flush()


class _JoiningTransport:
    """Holds a response's head back until the body begins, as ASGI allows, and sends both."""

    __slots__ = ("_flusher", "head", "inner", "is_closing")

    def __init__(self, inner: asyncio.Transport, flusher: _Flusher) -> None:
        self.inner = inner
        self.is_closing = inner.is_closing
        self._flusher = flusher
        self.head = b""

    def write(self, data: bytes) -> None:
        if head := self.head:
            self.head = b""
            if len(data) <= _LARGEST_JOINED:
                data = head + data
            else:
                self.inner.write(head)
        elif data[:9] == b"HTTP/1.1 ":
            self.head = bytes(data)
            if not self._flusher.waiting:
                self._flusher.schedule()
            self._flusher.waiting.append(self)
            return
        self.inner.write(data)

    def flush(self) -> None:
        if self.head and not self.inner.is_closing():
            self.write(b"")

    def release(self) -> asyncio.Transport:
        self.flush()
        return self.inner

    def close(self) -> None:
        self.flush()
        self.inner.close()

    def __getattr__(self, name: str) -> Any:
        return getattr(self.inner, name)

"""Where ports are looked up, and where descriptors wait for the message that names them."""

from __future__ import annotations

import os
from collections import defaultdict

from .._descriptors import Descriptor
from .._journal import Journal
from .._wire import SERIAL_BITS
from .request import Request


class Post:
    def __init__(self) -> None:
        # By owner. A closed port stays as None, since its queued messages may have parcels.
        self._journals: defaultdict[int, dict[int, Journal | None]] = defaultdict(dict)
        # One bit for each port, by serial number, so that remembering them all costs little.
        self._abandoned: defaultdict[int, bytearray] = defaultdict(bytearray)
        self._parcels: defaultdict[int, dict[int, list[Descriptor]]] = defaultdict(dict)

    def add(self, owner: int, port: int, journal: Journal) -> None:
        self._journals[owner][port] = journal

    def close_ports_of(self, owner: int) -> None:
        for port, journal in self._journals.pop(owner, {}).items():
            if journal:
                journal.discard()
            self.drop_parcels(port)
        self._abandoned.pop(owner, None)

    def drop_parcels(self, address: int) -> None:
        self._parcels.pop(address, None)

    def bytes_at(self, address: int) -> int:
        parcels = self._parcels.get(address, {}).values()
        return sum(os.fstat(each.fd).st_size for parcel in parcels for each in parcel)

    def on_open_port(self, request: Request, port: int) -> None:
        self.add(request.sender, port, Journal(port, *request.descriptors))

    def on_close_port(self, request: Request, port: int) -> None:
        self._journals[request.sender][port] = None

    def on_forget_port(self, request: Request, port: int, abandoned: bool) -> None:
        """Its creator no longer refers to it. It is `abandoned` if it was never closed."""
        if journal := self._journals.get(request.sender, {}).pop(port, None):
            journal.discard()
        self.drop_parcels(port)
        if abandoned:
            bits = self._abandoned[request.sender]
            byte, bit = _place_of(port)
            bits.extend(bytes(max(0, byte + 1 - len(bits))))
            bits[byte] |= bit

    def on_find_port(self, request: Request, owner: int, port: int) -> None:
        journal = self._journals.get(owner, {}).get(port)
        if journal and not journal.sealed:
            request.answer("open", journal.fds)
            return
        bits = self._abandoned.get(owner, b"")
        byte, bit = _place_of(port)
        abandoned = port != owner and byte < len(bits) and bits[byte] & bit
        request.answer("abandoned" if abandoned else "closed")

    def on_deposit(self, request: Request, address: int, parcel: int) -> None:
        self._parcels[address][parcel] = request.descriptors

    def on_collect(self, request: Request, address: int, parcel: int) -> None:
        descriptors = self._parcels[address].pop(parcel, [])
        if not self._parcels[address]:
            self.drop_parcels(address)
        request.answer(None, [descriptor.fd for descriptor in descriptors])


def _place_of(port: int) -> tuple[int, int]:
    byte, bit = divmod(port % (1 << SERIAL_BITS), 8)
    return byte, 1 << bit

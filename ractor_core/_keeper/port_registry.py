"""Where ports are looked up, and where descriptors wait for the message that names them."""

from __future__ import annotations

import os
from collections import defaultdict

from .._transport.descriptors import Descriptor
from .._transport.mailbox import Mailbox
from .._transport.protocol import SERIAL_BITS
from .request import KeeperRequest


class PortRegistry:
    """The mailbox of every known port, and the parcels of descriptors sent with messages."""

    def __init__(self) -> None:
        # By owner. A closed port stays as None, since its queued messages may have parcels.
        self._mailboxes: defaultdict[int, dict[int, Mailbox | None]] = defaultdict(dict)
        # One bit for each port, by serial number, so that remembering them all costs little.
        self._abandoned: defaultdict[int, bytearray] = defaultdict(bytearray)
        self._parcels: defaultdict[int, dict[int, list[Descriptor]]] = defaultdict(dict)

    def add(self, owner: int, port: int, mailbox: Mailbox) -> None:
        self._mailboxes[owner][port] = mailbox

    def close_ports_of(self, owner: int) -> None:
        for port, mailbox in self._mailboxes.pop(owner, {}).items():
            if mailbox:
                mailbox.discard()
            self.drop_parcels(port)
        self._abandoned.pop(owner, None)

    def drop_parcels(self, address: int) -> None:
        self._parcels.pop(address, None)

    def bytes_at(self, address: int) -> int:
        parcels = self._parcels.get(address, {}).values()
        return sum(os.fstat(each.fd).st_size for parcel in parcels for each in parcel)

    def on_open_port(self, request: KeeperRequest, port: int) -> None:
        self.add(request.sender, port, Mailbox(port, *request.descriptors))

    def on_close_port(self, request: KeeperRequest, port: int) -> None:
        self._mailboxes[request.sender][port] = None

    def on_forget_port(self, request: KeeperRequest, port: int, abandoned: bool) -> None:
        """Drop a port that its creator no longer refers to. `abandoned` means never closed."""
        if mailbox := self._mailboxes.get(request.sender, {}).pop(port, None):
            mailbox.discard()
        self.drop_parcels(port)
        if abandoned:
            bits = self._abandoned[request.sender]
            byte, bit = _place_of(port)
            bits.extend(bytes(max(0, byte + 1 - len(bits))))
            bits[byte] |= bit

    def on_find_port(self, request: KeeperRequest, owner: int, port: int) -> None:
        mailbox = self._mailboxes.get(owner, {}).get(port)
        if mailbox and not mailbox.sealed:
            request.answer("open", mailbox.fds)
            return
        bits = self._abandoned.get(owner, b"")
        byte, bit = _place_of(port)
        abandoned = port != owner and byte < len(bits) and bits[byte] & bit
        request.answer("abandoned" if abandoned else "closed")

    def on_deposit(self, request: KeeperRequest, address: int, parcel: int) -> None:
        self._parcels[address][parcel] = request.descriptors

    def on_collect(self, request: KeeperRequest, address: int, parcel: int) -> None:
        descriptors = self._parcels[address].pop(parcel, [])
        if not self._parcels[address]:
            self.drop_parcels(address)
        request.answer(None, [descriptor.fd for descriptor in descriptors])


def _place_of(port: int) -> tuple[int, int]:
    byte, bit = divmod(port % (1 << SERIAL_BITS), 8)
    return byte, 1 << bit

"""The creator's side: a port for records, and a thread that hands them to the handlers."""

from __future__ import annotations

import atexit
import logging
import threading
import traceback

from .._messages.copying import decode
from .._ports.port import Port, own_inbox
from .._transport.keeper_link import link
from .._waiting.waits import NotYet, wait
from . import records
from .forwarding import Forwarder, last_resort

# A caller of catch_up() may hold a lock that a handler needs, so it waits only this long.
_SECONDS_FOR_A_HANDLER = 1.0
_receiver: _Receiver | None = None
_starting = threading.RLock()


def port_for_records() -> Port:
    global _receiver
    with _starting:
        _receiver = _receiver or _Receiver()
        return _receiver.port


def catch_up() -> None:
    """Handle the records that have arrived, so that they come before the result that followed."""
    if _receiver:
        _receiver.catch_up()


class _Receiver:
    def __init__(self) -> None:
        self.port = Port()
        self._inbox = own_inbox(self.port)
        self._handling = threading.RLock()
        threading.Thread(target=self._serve, name="ractor_core logs", daemon=True).start()
        atexit.register(catch_up)

    def catch_up(self) -> None:
        arrived = self._inbox.arrived()
        while self._handling.acquire(timeout=_SECONDS_FOR_A_HANDLER):
            try:
                if self._inbox.taken >= arrived:
                    return
                self._handle_next()
            finally:
                self._handling.release()

    def _serve(self) -> None:
        while True:
            wait(self._handle_next, None, "a log record")

    def _handle_next(self) -> NotYet | None:
        with self._handling:
            if isinstance(payload := self._inbox.take(), NotYet):
                return payload
            try:
                packed, served = decode(payload)
                _handle(records.unpack(*packed), served)
            except Exception:  # A filter's, which has no caller here to be raised in.
                traceback.print_exc()
            return None


def _handle(record: logging.LogRecord, served: list[str]) -> None:
    """Like Logger.handle, but skip handlers whose equivalent in a ractor has had the record."""
    logger = logging.getLogger(record.name)
    if not logger.isEnabledFor(record.levelno) or not (kept := logger.filter(record)):
        return
    record = kept if isinstance(kept, logging.LogRecord) else record
    handlers = list(records.handlers_for(logger))
    for handler, what in handlers:
        if record.levelno >= handler.level and what not in served:
            if isinstance(handler, Forwarder):
                handler.forward(record, served)
            else:
                handler.handle(record)
    if not handlers and not served:
        last_resort(record)


def _forget_receiver() -> None:
    global _receiver, _starting
    _receiver, _starting = None, threading.RLock()


link.on_new_identity.append(_forget_receiver)

"""The ractor's side: a handler that sends records on."""

from __future__ import annotations

import logging

from .._errors import ClosedError
from .._port import Port
from . import records


class Forwarder(logging.Handler):
    def __init__(self, port: Port) -> None:
        super().__init__()
        self.port = port

    def emit(self, record: logging.LogRecord) -> None:
        self.forward(record, [])

    def forward(self, record: logging.LogRecord, served: list[str]) -> None:
        """`served` describes the handlers that have had it, in the ractors that it came through."""
        try:
            # A module that adds a handler when it is imported has done so on both sides.
            handlers = records.handlers_for(logging.getLogger(record.name))
            served = served + [what for handler, what in handlers if is_outlet(handler)]
            try:
                self.port.send((records.pack(record), served))
            except ClosedError:  # The creator has ended.
                if not served:
                    last_resort(record)
        except Exception:
            self.handleError(record)


def is_outlet(handler: logging.Handler) -> bool:
    return type(handler) not in (Forwarder, logging.NullHandler)


def last_resort(record: logging.LogRecord) -> None:
    if logging.lastResort and record.levelno >= logging.lastResort.level:
        logging.lastResort.handle(record)

"""The ractor's side: a handler that sends records on."""

from __future__ import annotations

import functools
import logging
from typing import Any

from .._ports.port import ClosedError, Port
from . import records


class Forwarder(logging.Handler):
    def __init__(self, port: Port) -> None:
        super().__init__()
        self.port = port

    def install(self) -> None:
        """Add this handler to the root logger, and keep `logging.basicConfig` working.

        basicConfig() does nothing if the root logger has a handler, but a ractor that calls it
        wants a handler of its own.
        """
        plain = logging.basicConfig

        @functools.wraps(plain)
        def configure(**options: Any) -> None:
            stays = self in logging.root.handlers and not options.get("force")
            logging.root.removeHandler(self)
            try:
                plain(**options)
            finally:
                if stays:
                    logging.root.addHandler(self)

        logging.root.addHandler(self)
        logging.basicConfig = configure

    def emit(self, record: logging.LogRecord) -> None:
        self.forward(record, [])

    def forward(self, record: logging.LogRecord, served: list[str]) -> None:
        """Send the record to the ractor's creator.

        `served` describes the handlers that have had it, in the ractors that it came through.
        """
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

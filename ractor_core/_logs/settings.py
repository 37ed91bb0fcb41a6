"""What a new ractor is told of its creator's logging."""

from __future__ import annotations

import logging
from typing import Any

from .._ports.port import Port, address_of, find_port
from .forwarding import Forwarder, is_outlet
from .receiving import port_for_records


def capture() -> tuple[Any, ...]:
    root = logging.root
    known = list(root.manager.loggerDict.values())
    loggers = [root, *(each for each in known if isinstance(each, logging.Logger))]
    levels = {str(each.name): int(each.level) for each in loggers[1:] if each.level}
    if root.level != logging.WARNING:  # Otherwise the template's is as good.
        levels[""] = int(root.level)
    port: Port | None
    if any(is_outlet(handler) for each in loggers for handler in each.handlers):
        port = port_for_records()
    else:  # No thread for what could only be passed on, or printed as the ractor itself would.
        port = next((each.port for each in root.handlers if isinstance(each, Forwarder)), None)
    return levels, int(root.manager.disable), port and address_of(port)


def adopt(levels: dict[str, int], disabled_up_to: int, address: tuple[int, int] | None) -> None:
    for name, level in levels.items():
        logging.getLogger(name).level = level
    if levels or disabled_up_to:
        logging.disable(disabled_up_to)  # This also clears what loggers remember of their levels.
    if address:
        Forwarder(find_port(*address)).install()

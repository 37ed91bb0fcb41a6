"""Ruby's ractors for Python: functions that run in parallel and share nothing by accident."""

from typing import TYPE_CHECKING

from ._errors import IsolationError, MovedError, RactorError
from ._messages.buffer import Buffer
from ._ports.port import ClosedError, Port
from ._ractors.ractor import Ractor, RemoteError
from ._ractors.template import Template
from ._sharing.atomic import Atomic
from ._sharing.constants import shareable_constants
from ._sharing.freezing import make_shareable
from ._sharing.lock import Lock
from ._sharing.synchronized import synchronized
from ._values.shareable import is_shareable

if TYPE_CHECKING:
    from ._pool.pool import Pool
else:

    def __getattr__(name: str) -> object:
        if name != "Pool":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from ._pool.pool import Pool  # Late, or every template would import concurrent.futures.

        return Pool


__all__ = [
    "Atomic",
    "Buffer",
    "ClosedError",
    "IsolationError",
    "Lock",
    "MovedError",
    "Pool",
    "Port",
    "Ractor",
    "RactorError",
    "RemoteError",
    "Template",
    "is_shareable",
    "make_shareable",
    "shareable_constants",
    "synchronized",
]

"""Ruby's ractors for Python: functions that run in parallel and share nothing by accident."""

from typing import TYPE_CHECKING

from ._atomic import Atomic
from ._buffer import Buffer
from ._constants import shareable_constants
from ._errors import ClosedError, IsolationError, MovedError, RactorError, RemoteError
from ._freezing import make_shareable
from ._lock import Lock
from ._port import Port
from ._ractor import Ractor
from ._shareable import is_shareable
from ._synchronized import synchronized
from ._template import Template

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

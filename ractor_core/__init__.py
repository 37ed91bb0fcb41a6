"""Ruby's ractors for Python: functions that run in parallel and share nothing by accident."""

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

__all__ = [
    "Atomic",
    "Buffer",
    "ClosedError",
    "IsolationError",
    "Lock",
    "MovedError",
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

"""Who may run, load or unload code now, for threads and asyncio tasks at once."""

from ._errors import DeadlockError, LockOrderError
from ._interlock import Interlock
from ._lock import Lock
from ._reports.snapshot import OwnerSnapshot

__all__ = ["DeadlockError", "Interlock", "Lock", "LockOrderError", "OwnerSnapshot"]

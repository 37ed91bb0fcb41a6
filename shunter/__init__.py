"""An ASGI server whose reloads take milliseconds and answer as a cold start would."""

from ._barrier import barrier
from ._libraries import interlock as _interlock
from ._live import ReloadingApp
from ._locks import DebugLocksMiddleware
from ._middleware import ExecutorMiddleware
from ._process import executor, interlock, reloader
from ._run import run

Lock = _interlock.Lock
DeadlockError = _interlock.DeadlockError
LockOrderError = _interlock.LockOrderError

__all__ = [
    "DeadlockError",
    "DebugLocksMiddleware",
    "ExecutorMiddleware",
    "Lock",
    "LockOrderError",
    "ReloadingApp",
    "barrier",
    "executor",
    "interlock",
    "reloader",
    "run",
]

"""An ASGI server whose reloads take milliseconds and answer as a cold start would."""

from ._barrier import barrier
from ._command.run import run
from ._libraries import interlock as _interlock
from ._locks import DebugLocksMiddleware
from ._middleware.executions import ExecutorMiddleware
from ._process import executor, interlock, reloader
from ._reloading.reloading_app import ReloadingApp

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

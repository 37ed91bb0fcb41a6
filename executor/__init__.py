"""Run and complete callbacks around each piece of application work."""

from ._execution import Execution
from ._executor import Executor
from ._storage import Local

__all__ = ["Execution", "Executor", "Local"]

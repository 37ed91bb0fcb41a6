"""All that the reloader and Shunter use of this package beyond its public interface."""

from collections.abc import Callable

from ._awaiting import await_all
from ._callbacks import Registration
from ._execution import Execution, begin_bare, new_execution
from ._executor import Executor
from ._series import ExecutionSeries
from ._state import ExecutionState, Gate

__all__ = [
    "ExecutionSeries",
    "Gate",
    "active_execution",
    "astart",
    "await_all",
    "begin_bare",
    "finish",
    "has_running_ancestor",
    "inherited_getter",
    "is_requests_own",
    "live_executions",
    "nearest_request",
    "nearest_running",
    "new_execution",
    "prepare",
    "registrations_of",
    "set_gate",
    "unregister",
]  # fmt: skip

# The steps of `async with`, for a server that spells them out for each request. They are the
# methods themselves, because a wrapper would cost every request a call.
prepare = Execution._prepare
astart = Execution._astart
finish = Execution._finish
nearest_running = ExecutionState._nearest_running
nearest_request = ExecutionState._nearest_request


def inherited_getter(executor: Executor) -> Callable[[], ExecutionState | None]:
    """Return a function that gives the execution in its caller's context, even an ended one."""
    return executor._context.get


def active_execution(executor: Executor) -> object | None:
    return executor._current()


def has_running_ancestor(executor: Executor) -> bool:
    """Whether the caller is in, or descends from, an execution that is still running."""
    execution = executor._context.get()
    return execution is not None and execution._nearest_running() is not None


def is_requests_own(executor: Executor) -> bool:
    """Whether the active execution was begun for a request, and is no child of another."""
    execution = executor._current()
    return execution is not None and execution._request is not None and execution._parent is None


def set_gate(executor: Executor, gate: Gate | None) -> None:
    """Install a gate that can hold new executions back, or remove it with None.

    After this call, every execution either passes through the gate or is listed by
    `live_executions`.
    """
    executor._gate = gate


def live_executions(executor: Executor) -> set[object]:
    """Return the executions that have not ended, including those that wait at the gate."""
    return set(executor._live)


def registrations_of(executor: Executor) -> tuple[Registration, ...]:
    return executor._registrations


def unregister(executor: Executor, registration: Registration) -> None:
    executor._unregister(registration)

"""Raises the exception of another ractor's `interrupt` in the main thread, when that is safe.

The signal handler looks at the stack to see whether an uninterruptible function is running, so
those functions pay nothing for their protection. If one is, the handler ignores the signal, and the
keeper soon sends another.
"""

from __future__ import annotations

import signal
import sys
import traceback
from collections.abc import Callable
from types import CodeType, FrameType
from typing import Any, TypeVar

from .. import _cpython
from .._messages.copying import decode
from .._transport.keeper_link import link
from .._transport.protocol import INTERRUPT_SIGNAL

F = TypeVar("F", bound=Callable[..., Any])
_may_raise_in: dict[CodeType, bool] = {}
# Not empty after a signal was ignored. Sends and waits check it, since a loop of them is nearly
# always inside an uninterruptible function.
deferred: set[int] = set()


def uninterruptible(function: F) -> F:
    """Holds interrupts back in `function` and all that it calls, except the `interruptible`."""
    _may_raise_in[function.__code__] = False
    return function


def interruptible(function: F) -> F:
    _may_raise_in[function.__code__] = True
    return function


def listen() -> None:
    try:
        signal.signal(INTERRUPT_SIGNAL, _raise_next)
    except ValueError:
        return  # Not the main thread.


@interruptible
def deliver_interrupts() -> None:
    deferred.clear()
    signal.raise_signal(INTERRUPT_SIGNAL)


def listening() -> bool:
    return signal.getsignal(INTERRUPT_SIGNAL) is _raise_next


@uninterruptible
def _raise_next(signal_number: int, frame: FrameType | None) -> None:
    stack = [each for each, _ in traceback.walk_stack(frame)] if frame else []
    for each in stack:
        if each.f_code.co_name == "__del__":
            return  # Python would print the exception and go on.
        if each.f_code in _may_raise_in:
            if _may_raise_in[each.f_code]:
                break
            deferred.add(signal_number)
            return
    if link.connected and (payload := link.call("next_interrupt")) is not None:
        error = decode(payload)
        if (task := _suspended_main_task(stack)) is None:
            raise error
        task.get_loop().call_soon_threadsafe(_throw_into, task, error)


def _suspended_main_task(stack: list[FrameType]) -> Any:
    """Return the main task of `asyncio.run` if the loop is between tasks, or else None.

    An exception raised between tasks would only be logged, so it is thrown into that task.
    """
    for frame in stack:
        if task := _cpython.task_of_runner(frame):
            running = sys.modules["asyncio"].current_task(task.get_loop())
            return None if running or task.done() else task
    return None


def _throw_into(task: Any, error: BaseException) -> None:
    # asyncio has no public way to raise anything but CancelledError in a task.
    awaited = _cpython.innermost_awaited(task)
    if awaited is not None and not awaited.done():
        awaited.set_exception(error)
    elif not task.done():  # It is about to run.
        task.get_loop().call_soon(_throw_into, task, error)

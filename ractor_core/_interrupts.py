"""Raising another ractor's `interrupt` in this one's main thread, at a moment that does no harm.

The handler reads from the stack whether the moment is bad, so the functions that must not be cut
short pay nothing for it. It then lets the signal pass, and the keeper soon sends another.
"""

from __future__ import annotations

import signal
from collections.abc import Callable
from types import CodeType, FrameType
from typing import Any, TypeVar

from ._copying import decode
from ._link import link
from ._wire import INTERRUPT_SIGNAL

F = TypeVar("F", bound=Callable[..., Any])
_may_raise_in: dict[CodeType, bool] = {}
# Not empty after a signal was let pass. A loop that is nearly always at a bad moment looks here.
held_back: set[int] = set()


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
def let_in() -> None:
    held_back.clear()
    signal.raise_signal(INTERRUPT_SIGNAL)


def listening() -> bool:
    return signal.getsignal(INTERRUPT_SIGNAL) is _raise_next


@uninterruptible
def _raise_next(signal_number: int, frame: FrameType | None) -> None:
    while frame is not None and frame.f_code not in _may_raise_in:
        if frame.f_code.co_name == "__del__":
            return  # Python would print the exception and go on.
        frame = frame.f_back
    if frame is not None and not _may_raise_in[frame.f_code]:
        held_back.add(signal_number)
        return
    if link.connected and (error := link.call("next_interrupt")) is not None:
        raise decode(error)

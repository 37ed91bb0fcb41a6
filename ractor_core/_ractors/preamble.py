"""A call that all of a ractor's descendants make before anything else."""

from __future__ import annotations

import os
import traceback
from collections.abc import Callable
from typing import Any

from .._messages.copying import ReusableMessage

_call: ReusableMessage | None = None
_before_each_start: Callable[[], None] | None = None
_arguments: tuple[Any, ...] = ()  # A port is gone once its creator does not refer to it.


def set_preamble(function: Callable[..., object], *args: Any) -> None:
    """Have each ractor and Template that this one starts from now on, and theirs in turn, call
    `function(*args)` before it unpickles anything else.

    The arguments are copied now. A file must be unbuffered, and all its copies share one position.
    A ractor that resumes from a template that this one leaves has the same preamble to pass on.
    """
    global _call, _arguments
    if not callable(function):
        raise TypeError(f"a preamble is a function, not {function!r}")
    _call, _arguments = ReusableMessage.of((function, args)), args


def before_each_start(callback: Callable[[], None] | None) -> None:
    """Call `callback` before each ractor or template starts, so that it can set a preamble.

    This is for a preamble that is costly to make, and should be made only when it is needed.
    """
    global _before_each_start
    _before_each_start = callback


def pack_for(address: int) -> bytes | None:
    if (callback := _before_each_start) is not None:
        callback()
    return None if _call is None else _call.pack(address)


def run(payload: bytes) -> None:
    global _call
    _call = ReusableMessage.unpack(payload)
    function, arguments = _call.load()
    function(*arguments)


def run_in_template(payload: bytes) -> None:
    try:
        run(payload)
    except BaseException:  # Nobody waits for this call, and no later one may run without it.
        traceback.print_exc()
        os._exit(1)

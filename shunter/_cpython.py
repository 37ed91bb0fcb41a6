"""All that this package assumes of one CPython version or another.

The one exception is the reader of bytecode, `_locks/_frames/bytecode.py`, which is too large to be
here. Use nothing that reads memory or bytecode unless `hosting.IS_TESTED` is true.
"""

import asyncio
import sys
from typing import NamedTuple

# asyncio


def owner_of_the_current_loop() -> object:
    """Return the object whose `get_event_loop` and `set_event_loop` everyone's calls come down to.

    That is the event loop policy. Python 3.14 deprecates its public names, and 3.16 removes it.
    """
    for name in ("_get_event_loop_policy", "get_event_loop_policy"):
        if get_policy := getattr(asyncio.events, name, None):
            return get_policy()
    return asyncio


# Frames


class FrameLayout(NamedTuple):
    """Where a 64-bit release build keeps the parts of a frame. Offsets count words."""

    # In a frame object (`PyFrameObject`): the pointer to its data (`_PyInterpreterFrame`).
    data: int
    # In the data: the first slot. The variables come first, and the value stack follows them.
    slots: int
    # In the data: the pointer to the end of the value stack, if a running frame keeps it current.
    stack_end: int | None
    # The low bits of a slot that are no part of the address. If all are set, it holds no object.
    tag_bits: int
    # In any object: its reference count, and its type.
    reference_count: int = 0
    object_type: int = 1


FRAME_LAYOUT: FrameLayout | None
# The ABI flags mark debug and free-threaded builds, whose frames have other fields.
if getattr(sys, "abiflags", "") or sys.maxsize != 2**63 - 1:
    FRAME_LAYOUT = None
elif sys.version_info >= (3, 14):
    FRAME_LAYOUT = FrameLayout(data=3, slots=10, stack_end=8, tag_bits=0b11)
else:
    FRAME_LAYOUT = FrameLayout(data=3, slots=9, stack_end=None, tag_bits=0)

# Reading `f_locals` then leaves a copy in the frame, which keeps every variable's value alive.
F_LOCALS_IS_A_COPY = sys.version_info < (3, 13)

"""All that this package assumes of one CPython version or another.

The one exception is the reader of bytecode, `_locks/_frames/bytecode.py`, which is too large to be
here. Use nothing that reads memory or bytecode unless `hosting.IS_TESTED` is true.
"""

import _thread
import asyncio
import re
import sys
from typing import Any, NamedTuple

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
    # In the same versions the last slot of a `with` block holds the manager, not its exit method.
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

# Private names of the standard library that /debug/locks looks for. If a later version drops one,
# the report only knows less.

CONDITION_LOCK = "_lock"
CONDITION_RETAKES_LOCK = "_acquire_restore"
BARRIER_WAITS = "_wait"
STREAM_READER_WAITS = "_wait_for_data"
ASYNCIO_LOCK_IS_HELD = "_locked"
SEMAPHORE_VALUE = "_value"
BOUNDED_SEMAPHORE_SIZES = ("_initial_value", "_bound_value")
THREAD_IDENT = "_ident"
EXIT_STACK = "contextlib._BaseExitStack"
EXIT_STACK_CALLBACKS = "_exit_callbacks"
GENERATOR_MANAGER = "contextlib._GeneratorContextManagerBase"


def rlock_owner(lock: Any) -> int | None:
    """The ident of the thread that has this RLock, which only the lock's repr shows."""
    owner = re.search(r"owner=(\d+)", _thread.RLock.__repr__(lock))
    return int(owner[1]) or None if owner else None

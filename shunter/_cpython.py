"""All that this package assumes of one CPython version or another.

The exceptions are two readers of bytecode, too large to be here: `_locks/_frames/bytecode`
and `integrations/sqlalchemy/_listener_code`. Use nothing that reads memory or bytecode unless
`reloader_internals.IS_TESTED` is true.
"""

import _imp
import _thread
import asyncio
import atexit
import contextvars
import inspect
import logging
import random
import re
import sys
import threading
from collections.abc import Callable, Iterable
from types import FrameType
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


def mark_as_coroutine_function(function: Any) -> None:
    """Have a plain function that returns an awaitable pass for an `async def` one."""
    if sys.version_info >= (3, 12):
        inspect.markcoroutinefunction(function)
    else:
        function._is_coroutine = asyncio.coroutines._is_coroutine  # type: ignore[attr-defined]


# Forking


def other_threads() -> int:
    """Return how many other Python threads run, with those that `threading` does not know."""
    return _thread._count()


_threading: Any = threading


def is_unstarted(thread: Any) -> bool:
    return bool(getattr(thread, "_initialized", False)) and not thread._started.is_set()


def list_as_starting(thread: Any) -> None:
    """Do what Thread.start() does before the thread exists, so that enumerate() has it."""
    _threading._limbo[thread] = thread
    if getattr(sys.flags, "thread_inherit_context", False) and thread._context is None:
        thread._context = contextvars.copy_context()


def revive_unstarted_threads(starting: Iterable[threading.Thread]) -> None:
    """Undo what a fork does to `Thread` objects that have yet to start: it marks them as ended."""
    for thread in filter(is_unstarted, list(_threading._dangling)):
        if hasattr(thread, "_is_stopped"):
            thread._is_stopped = False
        for name in vars(thread).keys() & {"_handle", "_os_thread_handle"}:
            if type(vars(thread)[name]) is getattr(_thread, "_ThreadHandle", None):
                setattr(thread, name, type(vars(thread)[name])())
    _threading._limbo.update((it, it) for it in starting)


def holds_a_lock_that_a_fork_resets() -> bool:
    """Return whether the import lock is held, or this thread holds that of `logging`."""
    return _imp.lock_held() or bool(logging._lock._is_owned())  # type: ignore[attr-defined]


def set_default_start_method(method: str | None) -> None:
    """Choose how multiprocessing starts a process, unless the app calls `set_start_method`.

    Calling that function here would make the app's own call fail. None is Python's own choice.
    """
    import multiprocessing.context

    current: Any = multiprocessing.context._default_context
    usual = vars(current).setdefault("_usual_context", current._default_context)
    current._default_context = multiprocessing.get_context(method) if method else usual


# The generator behind the functions of `random`.
SHARED_RANDOM: random.Random = random._inst
# The name under which `random` keeps os.urandom, for SystemRandom and `secrets`.
RANDOMS_URANDOM = "_urandom"
# Random.seed() and Random.setstate() both end by assigning to this attribute of the generator.
SET_AT_SEEDING = "gauss_next"


def is_seeded_by(frame: FrameType) -> bool | None:
    """Return whether this call of Random.seed() or setstate() makes the numbers repeatable.

    Return None for a frame of any other function.
    """
    if frame.f_globals is not vars(random) or frame.f_code.co_name not in ("seed", "setstate"):
        return None
    return frame.f_code.co_name == "setstate" or frame.f_locals["a"] is not None


# The steps of an interpreter's exit, which a ractor has to take by itself


def run_exit_handlers() -> None:
    atexit._run_exitfuncs()


def wait_for_threads() -> None:
    """Shut the pools of concurrent.futures down, and join every thread that is no daemon."""
    threading._shutdown()  # type: ignore[attr-defined]


def shut_executors_down() -> None:
    """Shut the pools of concurrent.futures down, and wait for their work."""
    for handler in reversed(threading._threading_atexits):  # type: ignore[attr-defined]
        handler()


def exit_handler_of_multiprocessing() -> Callable[[], object] | None:
    """Return what multiprocessing gave to `atexit`, or None if it has not been imported."""
    util = sys.modules.get("multiprocessing.util")
    return util._exit_function if util else None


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
    """Return the ident of the thread that holds this RLock, which only its repr shows."""
    owner = re.search(r"owner=(\d+)", _thread.RLock.__repr__(lock))
    return int(owner[1]) or None if owner else None

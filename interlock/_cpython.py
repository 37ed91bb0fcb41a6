"""All that this package assumes of one CPython version or another.

Python has no public way to ask what a task awaits, so reports read private attributes. Each is
optional: if a later version drops one, a stack in a report only ends sooner.
"""

import asyncio
import sys
import threading
from typing import Any

# As asyncio.get_running_loop, but it returns None where that would raise, which is much faster.
running_loop = asyncio._get_running_loop

# A collection can then begin inside sys._current_frames, and deadlock on the list of threads.
COLLECTS_WHILE_LISTING_FRAMES = sys.version_info < (3, 12)
# The types that `asend`, `athrow`, `__await__` and `anext` return have names that begin so. The
# first object that one of them refers to is the generator or coroutine that it drives.
AWAITABLE_WRAPPERS = ("async_generator_", "coroutine_", "anext_")


def awaited_future(task: object) -> Any:
    """The future at which a task is suspended, or None."""
    return getattr(task, "_fut_waiter", None)


def done_callbacks(future: object) -> list[object]:
    """The callbacks of an asyncio future."""
    return [callback for callback, _ in getattr(future, "_callbacks", None) or ()]


def concurrent_done_callbacks(future: object) -> list[object]:
    """The callbacks of a future of concurrent.futures."""
    return list(getattr(future, "_done_callbacks", ()))


def task_group_host(group: object) -> object:
    """The task that has entered this TaskGroup, or None."""
    return getattr(group, "_parent_task", None)


def task_group_end(group: object) -> object:
    """The future that a TaskGroup's host awaits once it has come to the end of the block."""
    return getattr(group, "_on_completed_fut", None)


def thread_with(ident: int) -> threading.Thread | None:
    """Find a thread without threading.enumerate(), which takes a lock and copies them all."""
    threads: dict[int, threading.Thread] = getattr(threading, "_active", {})
    return threads.get(ident)

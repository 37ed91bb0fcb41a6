"""All that this package assumes of one CPython version or another."""

import asyncio
import contextvars
import gc
import sys

# As asyncio.get_running_loop, but it returns None where that would raise, which is much faster.
running_loop = asyncio._get_running_loop


def current_task_context() -> contextvars.Context | None:
    """The very context that the current task runs in, not a copy. None outside a task."""
    task = asyncio.current_task()
    if task is None:
        return None
    if sys.version_info >= (3, 12):
        return task.get_context()
    # A task's own context is the first that it refers to.
    contexts = (each for each in gc.get_referents(task) if isinstance(each, contextvars.Context))
    return getattr(task, "_context", None) or next(contexts, None)

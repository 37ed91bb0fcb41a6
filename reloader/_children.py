"""A child of a running execution must not reload: its parent may be waiting for it."""

import contextvars
import functools
import threading
import weakref

from executor import Executor
from executor._internal_api import has_running_ancestor
from interlock import Interlock

from ._registry import MonkeyPatch

_started_in: weakref.WeakKeyDictionary[threading.Thread, contextvars.Context] = (
    weakref.WeakKeyDictionary()
)


@functools.cache  # once for the process
def note_thread_starts() -> None:
    """Record the context from which each thread is started, since a plain thread inherits none."""

    @functools.wraps(threading.Thread.start)
    def start(thread: threading.Thread) -> None:
        inherited = _started_in.get(threading.current_thread())
        context = contextvars.copy_context()
        _started_in[thread] = context if len(context) or inherited is None else inherited
        patch.plain(thread)

    patch = MonkeyPatch(threading.Thread, "start", start)
    patch.open()


def is_child(executor: Executor) -> bool:
    """Whether a running execution started the current task or thread."""
    if has_running_ancestor(executor):
        return True
    context = _started_in.get(threading.current_thread())
    return context is not None and context.copy().run(has_running_ancestor, executor)


def is_pool_thread() -> bool:
    target = getattr(threading.current_thread(), "_target", None)
    return getattr(target, "__module__", None) == "concurrent.futures.thread"


def someone_waits_for_a_future(interlock: Interlock) -> bool:
    """Whether a running execution is blocked on a `concurrent.futures` future.

    A pool's thread may be older than the execution that it now works for, so `is_child` cannot tell
    that the execution is waiting for it.
    """
    return any(
        "running" in owner.holds and frame.filename.replace("\\", "/").endswith("futures/_base.py")
        for owner in interlock.snapshot()
        for frame in owner.stack[-3:]
    )

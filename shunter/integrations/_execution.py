"""What a callback needs to know of the execution that calls it."""

import inspect
import itertools
import traceback
from types import FrameType

from .._libraries import executor as executor_library
from .._libraries import executor_internals
from .._process import executor


def can_await() -> bool:
    """Whether the executor will await what the calling callback returns, as `async with` does.

    A running loop does not tell, for a blocking `with` on its thread can wait for no awaitable.
    The stack does, at no cost to the executions that never ask.
    """
    frames = (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))
    callers = itertools.dropwhile(lambda frame: not _is_the_executors(frame), frames)
    drivers = itertools.takewhile(_is_the_executors, callers)
    return any(frame.f_code.co_flags & inspect.CO_COROUTINE for frame in drivers)


def _is_the_executors(frame: FrameType) -> bool:
    return frame.f_globals.get("__package__") == executor_library.__name__


def is_request() -> bool:
    """Return whether the active execution is an HTTP request's own, and not that of a child."""
    return executor_internals.is_requests_own(executor)

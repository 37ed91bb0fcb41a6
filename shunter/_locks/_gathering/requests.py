"""Finds the requests in flight where no interlock knows them, at no cost to the requests."""

import asyncio
import os
from traceback import FrameSummary
from types import CoroutineType, FrameType
from typing import Any, NamedTuple

from ..._libraries import interlock_internals
from .._frames.peeking import peek
from .._frames.slots import variable
from .._frames.stacks import StackCache
from .notable_frames import NotableFrames

Summaries = tuple[FrameSummary, ...]
_ENDPOINT = os.path.join("_locks", "_serving", "endpoint.py")


class ActiveRequest(NamedTuple):
    task_id: int
    task_name: str
    label: str
    stack: Summaries
    # The thread that its stack ends in, if that is not the loop's.
    pool_thread: int | None


def requests_in_flight(loop: asyncio.AbstractEventLoop, walks: StackCache) -> list[ActiveRequest]:
    labels = {task: label for task in asyncio.all_tasks(loop) if (label := _label(task))}
    stacks = interlock_internals.Stacks(set(labels), walks)
    requests = []
    for task, label in labels.items():
        stack, end = stacks.follow(task, None, stop_at_focus=False)
        if stack and not _is_asking_for_report(stack):
            pool_thread = end if isinstance(end, int) else None
            requests.append(ActiveRequest(id(task), task.get_name(), label, stack, pool_thread))
    return requests


def _is_asking_for_report(stack: Summaries) -> bool:
    files = [frame.filename for frame in stack if frame.name == "send_locks_page"]
    return any(file.endswith(_ENDPOINT) for file in files)


def _label(task: asyncio.Task[Any]) -> str | None:
    """Return "METHOD /path" if the task is an HTTP request, and otherwise None.

    uvicorn runs each request as a task of `run_asgi`, whose `self` has the scope.
    """
    coroutine = task.get_coro()
    frame = coroutine.cr_frame if type(coroutine) is CoroutineType else None
    if frame is None or frame.f_code.co_name != "run_asgi":
        return None
    scope = peek(variable(frame, "self"), "scope") or {}
    return f"{scope['method']} {scope['path']}" if scope.get("type") == "http" else None


def scope_in(frames: list[FrameType], notable_frames: NotableFrames) -> dict[str, Any]:
    """Return the ASGI scope that a task serves, or an empty dict."""
    for index in notable_frames.scopes:
        if type(scope := variable(frames[index], "scope")) is dict:
            return scope
    return {}


def owes_a_response(frames: list[FrameType], notable_frames: NotableFrames) -> bool:
    """Whether a task is an HTTP request that has sent nothing yet. A stream may idle at will."""
    if notable_frames.is_responding or scope_in(frames, notable_frames).get("type") != "http":
        return False
    if peek(variable(frames[0], "self"), "response_started"):
        return False
    flags = (variable(frames[index], "response_started") for index in notable_frames.response_flags)
    return not any(flag is True for flag in flags)

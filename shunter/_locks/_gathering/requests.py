"""Finds the requests in flight where no interlock knows them, at no cost to the requests."""

import asyncio
from traceback import FrameSummary
from types import CoroutineType, FrameType
from typing import Any, NamedTuple

from ..._libraries import interlock_internals
from .._frames.peeking import peek
from .._frames.slots import variable


class Request(NamedTuple):
    task_id: int
    task_name: str
    label: str
    stack: tuple[FrameSummary, ...]
    # The thread that its stack ends in, if that is not the loop's.
    pool_thread: int | None


def requests_in_flight(loop: asyncio.AbstractEventLoop) -> list[Request]:
    labels = {task: label for task in asyncio.all_tasks(loop) if (label := _label(task))}
    stacks = interlock_internals.Stacks(set(labels))
    requests = []
    for task, label in labels.items():
        stack, end = stacks.follow(task, None, stop_at_focus=False)
        is_asking_for_report = any(
            frame.name == "_answer" and frame.filename.endswith("_locks/_serving/endpoint.py")
            for frame in stack
        )
        if stack and not is_asking_for_report:
            pool_thread = end if isinstance(end, int) else None
            requests.append(Request(id(task), task.get_name(), label, stack, pool_thread))
    return requests


def _label(task: asyncio.Task[Any]) -> str | None:
    """uvicorn runs each request as a task of `run_asgi`, a method of what holds its scope."""
    coroutine = task.get_coro()
    frame = coroutine.cr_frame if type(coroutine) is CoroutineType else None
    if frame is None or frame.f_code.co_name != "run_asgi":
        return None
    scope = peek(variable(frame, "self"), "scope") or {}
    return f"{scope['method']} {scope['path']}" if scope.get("type") == "http" else None


def scope_in(frames: list[FrameType]) -> dict[str, Any]:
    """The ASGI scope that a task serves, or an empty one."""
    scopes = (variable(frame, "scope") for frame in frames)
    return next((scope for scope in scopes if type(scope) is dict), {})


def owes_a_response(frames: list[FrameType]) -> bool:
    """Whether a task is an HTTP request that has sent nothing yet. A stream may idle at will."""
    if scope_in(frames).get("type") != "http":
        return False
    server = variable(frames[0], "self")
    if peek(server, "response_started"):
        return False
    return not any(
        frame.f_code.co_name in ("send_response", "stream_response")
        or ("response_started" in frame.f_code.co_cellvars and _has_started(frame))
        for frame in frames
    )


def _has_started(frame: FrameType) -> bool:
    return variable(frame, "response_started") is True

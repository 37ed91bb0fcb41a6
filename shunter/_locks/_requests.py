"""Finds the requests in flight where no interlock knows them, at no cost to the requests."""

import asyncio
from traceback import FrameSummary
from typing import Any, NamedTuple

from .._libraries import interlock as interlock_library


class Request(NamedTuple):
    task_name: str
    label: str
    stack: tuple[FrameSummary, ...]
    # The thread that its stack ends in, if that is not the loop's.
    pool_thread: int | None


def requests_in_flight(loop: asyncio.AbstractEventLoop) -> list[Request]:
    labels = {task: label for task in asyncio.all_tasks(loop) if (label := _label(task))}
    stacks = interlock_library._stacks.Stacks(set(labels))
    requests = []
    for task, label in labels.items():
        stack, end = stacks.follow(task, None, stop_at_focus=False)
        is_asking_for_report = any(
            frame.name == "_answer" and frame.filename.endswith("_locks/_endpoint.py")
            for frame in stack
        )
        if stack and not is_asking_for_report:
            pool_thread = end if isinstance(end, int) else None
            requests.append(Request(task.get_name(), label, stack, pool_thread))
    return requests


def _label(task: asyncio.Task[Any]) -> str | None:
    """uvicorn runs each request as a task of `run_asgi`, a method of what holds its scope."""
    frame = getattr(task.get_coro(), "cr_frame", None)
    if frame is None or frame.f_code.co_name != "run_asgi":
        return None
    scope = getattr(frame.f_locals.get("self"), "scope", {})
    return f"{scope['method']} {scope['path']}" if scope.get("type") == "http" else None

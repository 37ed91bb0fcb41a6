"""A hold is one block's claim on an interlock or a lock.

The holds that surround the running code form a chain, innermost first, which starts in a context
variable. So tasks and `to_thread` calls inherit the chain, and plain threads do not, unless
Python's `thread_inherit_context` flag is on. A hold that ends is not taken out of any context, for
it may be in many: it stops being live, and is skipped.
"""

from __future__ import annotations

import asyncio
import contextlib
import itertools
import os
import sys
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextvars import ContextVar
from types import FrameType
from typing import Any

from ._cpython import running_loop

RUNNING = "running"
LOADING = "loading"
UNLOADING = "unloading"
PERMIT = "permit_concurrent_loads"

# One mutex guards every interlock and lock, because a cycle can pass through any of them. Nobody
# waits or calls application code under it. It is re-entrant for finalizers and signal handlers.
mutex = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=mutex.acquire, after_in_parent=mutex.release, after_in_child=mutex.release
    )

innermost: ContextVar[Hold | None] = ContextVar("interlock.innermost", default=None)
numbers = itertools.count(1)


class Holdable(ABC):
    """The part of an interlock or lock that a Hold refers to. Its subclass Resource adds queues."""

    # Whether tasks and threads that inherit a hold's context share the hold.
    is_inherited: bool

    @abstractmethod
    def holds(self) -> list[Hold]:
        """Return a copy of the current holds. The caller does not need the mutex."""


class Hold:
    """One block's claim on an interlock or a lock. It is `live` from the grant to the release."""

    __slots__ = (
        "kind",
        "label",
        "live",
        "number",
        "outer",
        "owner",
        "resource",
        "since",
        "task",
        "thread",
    )

    resource: Holdable
    kind: str
    label: str | None
    live: bool
    number: int
    outer: Hold | None
    # None for a lock, and for a running hold that is alone in its execution.
    owner: Owner | None
    since: float
    task: asyncio.Task[Any] | None
    thread: int

    def place(self) -> None:
        """Record who is asking, and inside which other holds."""
        self.number = next(numbers)
        self.outer = next(chain(innermost.get()), None)
        self.owner = None
        self.since = time.monotonic()
        self.thread = threading.get_ident()
        self.task = current_task()

    def end(self) -> None:
        self.live = False
        # Contexts still refer to an ended hold, so it must not keep a task or a growing chain of
        # other ended holds alive.
        self.task = None
        while self.outer is not None and not self.outer.live:
            self.outer = self.outer.outer

    def has_same_caller(self, other: Hold) -> bool:
        """Whether the same task, or the same thread outside any task, asked for both."""
        return self.thread == other.thread and self.task is other.task

    @contextlib.contextmanager
    def lent(self) -> Iterator[None]:
        """Share this hold with a context that did not inherit it."""
        token = innermost.set(self)
        try:
            yield
        finally:
            innermost.reset(token)


class Owner:
    """The interlock's record of an execution that has done more than take one running hold."""

    def __init__(self, first: Hold) -> None:
        self.number = first.number
        self.label = first.label
        self.running: dict[Hold, None] = {}
        # The running holds that no permit covers.
        self.exposed: dict[Hold, None] = {}
        # Each permit, with the running holds that surround it; and how often each is covered.
        self.permits: dict[Hold, list[Hold]] = {}
        self.covers: dict[Hold, int] = {}
        self.waits_giving_way = 0
        self.waits_to_unload = 0


def chain(hold: Hold | None) -> Iterator[Hold]:
    """The live holds from this one outwards."""
    while hold is not None:
        if hold.live:
            yield hold
        hold = hold.outer


def current_task() -> asyncio.Task[Any] | None:
    loop = running_loop()
    return None if loop is None else asyncio.current_task(loop)


def calling_line() -> str:
    """The file and line of the application code that is asking."""
    frame: FrameType = sys._getframe(1)
    while frame.f_back is not None and _is_library_frame(frame):
        frame = frame.f_back
    return f"{frame.f_code.co_filename}:{frame.f_lineno}"


def _is_library_frame(frame: FrameType) -> bool:
    module = frame.f_globals.get("__name__") or ""
    return module == "contextlib" or module.startswith(("interlock._", "executor._"))

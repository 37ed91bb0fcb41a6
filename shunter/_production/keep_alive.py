"""Keep-alive timeouts, without the real timer that uvicorn makes and cancels for each request."""

import asyncio
import itertools
import logging
import time
from collections.abc import Callable
from typing import Any, Self

logger = logging.getLogger("uvicorn.error")

# Every connection waits equally long, so the order of insertion is the order of the deadlines.
_Idle = dict[object, tuple[float, Callable[[], None]]]


class KeepAliveTimers:
    def __init__(self) -> None:
        self._idle: _Idle = {}

    def stand_in_for(self, loop: asyncio.AbstractEventLoop) -> "_LoopStandIn":
        """Return a proxy of the loop whose call_later() uses these timers.

        Give it only to a protocol whose one use of call_later() is its keep-alive timeout.
        """
        return _LoopStandIn(loop, self._idle)

    def fire_those_due(self) -> None:
        now, idle = time.monotonic(), self._idle
        for timer in list(itertools.takewhile(lambda each: idle[each][0] <= now, idle)):
            try:
                idle.pop(timer)[1]()
            except Exception:  # As with a real timer, one connection's fault ends no other.
                logger.exception("Could not close an idle connection")


class _LoopStandIn:
    """A connection's loop, and also the handle of its timer."""

    __slots__ = ("_idle", "_loop", "create_task")

    def __init__(self, loop: asyncio.AbstractEventLoop, idle: _Idle) -> None:
        self._loop = loop
        self._idle = idle
        self.create_task = loop.create_task

    def call_later(self, delay: float, callback: Callable[[], None]) -> Self:
        self._idle[self] = (time.monotonic() + delay, callback)
        return self

    def cancel(self) -> None:
        self._idle.pop(self, None)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loop, name)

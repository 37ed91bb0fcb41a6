"""What the keeper has to do later. While there is nothing, it sleeps without a time limit."""

from __future__ import annotations

import heapq
import itertools
import time
from collections.abc import Callable


class Timers:
    def __init__(self) -> None:
        self._heap: list[tuple[float, int, Callable[[], None]]] = []
        self._order = itertools.count()

    def after(self, seconds: float, action: Callable[[], None]) -> None:
        heapq.heappush(self._heap, (time.monotonic() + seconds, next(self._order), action))

    def run_due(self) -> float | None:
        """Run the actions that are due, and return the seconds until the next one, or None."""
        while self._heap:
            if (left := self._heap[0][0] - time.monotonic()) > 0:
                return left
            heapq.heappop(self._heap)[2]()
        return None

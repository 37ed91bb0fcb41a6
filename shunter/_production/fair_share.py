"""Whether a new connection is this worker's to take.

Left to the kernel, the worker that wakes first takes a whole burst of connections, and keep-alive
clients then stay with it while the other cores idle. So the workers count their connections on the
scoreboard, and a new one is for whoever has the fewest.
"""

import time
from collections.abc import Callable
from typing import Any

from .scoreboard import Scoreboard

# Older connections do not count: if they are idle they are no load, and if they are busy they make
# their worker slow to accept anyway. Counting them would leave a new worker all the short ones.
_COUNTED_SECONDS = 5
_ALLOWANCE_SECONDS = 0.2
_BRIEF_SECONDS = 0.05
_MANY_CONNECTIONS = 2


class FairShare(set[Any]):
    """Stands in for uvicorn's set of open connections, to hear when one closes."""

    def __init__(self, scoreboard: Scoreboard, slot: int) -> None:
        super().__init__()
        self.on_close: Callable[[], None] | None = None
        self.is_accepting = False
        self._scoreboard = scoreboard
        self._slot = slot
        self._opened_at: dict[object, float] = {}
        self._allowance = 0
        self._allowance_until = 0.0

    def add(self, connection: object) -> None:
        super().add(connection)
        # One that has turned into a WebSocket comes back as another object.
        if connection not in self._opened_at:
            self._count(connection)

    def discard(self, connection: object) -> None:
        super().discard(connection)
        if (opened_at := self._opened_at.pop(connection, None)) is not None:
            # Many brief connections spread evenly anyway, and taking turns would slow them.
            if (
                len(self._opened_at) >= _MANY_CONNECTIONS
                and time.monotonic() - opened_at < _BRIEF_SECONDS
            ):
                self.widen(2)
            self.publish()
            if self.on_close:
                self.on_close()

    remove = discard

    def note_accepted(self, connection: object) -> None:
        self._scoreboard.note_accepted(self._slot)
        self._count(connection)

    def has_room(self) -> bool:
        count = len(self._opened_at)
        if self._scoreboard.is_next(self._slot, count):
            return True
        if count < self._allowance and (now := time.monotonic()) < self._allowance_until:
            self._allowance_until = now + _ALLOWANCE_SECONDS
            return True
        return False

    def widen(self, more: int) -> None:
        """Let this worker take `more` connections beyond its share, while it keeps using that."""
        now = time.monotonic()
        granted = self._allowance if now < self._allowance_until else 0
        self._allowance = max(granted, len(self._opened_at) + more)
        self._allowance_until = now + _ALLOWANCE_SECONDS

    def forget_old(self) -> None:
        oldest = time.monotonic() - _COUNTED_SECONDS
        self._opened_at = {each: at for each, at in self._opened_at.items() if at > oldest}
        self.publish()

    def publish(self) -> None:
        if self.is_accepting:
            self._scoreboard.set_connections(self._slot, len(self._opened_at))
        else:
            self._scoreboard.stop_accepting(self._slot)

    def _count(self, connection: object) -> None:
        self._opened_at[connection] = time.monotonic()
        self.publish()

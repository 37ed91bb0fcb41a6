"""How long to wait before replacing a worker, when workers keep dying."""

import time

_FIRST_DELAY = 0.1
_LONGEST_DELAY = 5.0
# Death by SIGKILL says little about the code, and every wait is an outage if no worker is left.
_LONGEST_DELAY_AFTER_KILL = 0.4
# A worker that lasts this long shows that workers can live.
_HEALTHY_SECONDS = 3


class BackOff:
    def __init__(self) -> None:
        self._next_delay = 0.0
        self._until = 0.0

    @property
    def waiting(self) -> bool:
        return time.monotonic() < self._until

    def reset(self) -> None:
        self._next_delay = self._until = 0

    def note_death(self, ready_at: float | None, killed: bool) -> float:
        """Returns the seconds to wait. A single death is made good at once."""
        now = time.monotonic()
        if ready_at is not None and now - ready_at >= _HEALTHY_SECONDS:
            self.reset()
        delay = min(self._next_delay, _LONGEST_DELAY_AFTER_KILL if killed else _LONGEST_DELAY)
        self._next_delay = max(delay * 2, _FIRST_DELAY)
        self._until = now + delay
        return delay

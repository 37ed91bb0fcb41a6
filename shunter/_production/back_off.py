"""How long to wait before replacing a worker, when workers keep dying."""

import signal
import time

from .worker_handle import WorkerProcess

_FIRST_DELAY = 0.1
# A worker that lived this long before it died resets the delay.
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

    def note_death(self, worker: WorkerProcess) -> float:
        """Count a worker's death, and return the seconds to wait. The first costs no wait."""
        if worker.ready_at is not None and time.monotonic() - worker.ready_at >= _HEALTHY_SECONDS:
            self.reset()
        return self.note_failure(_longest_delay(worker))

    def note_failure(self, longest_delay: float = 1) -> float:
        """Count a failed attempt to have a worker, and return the seconds to wait."""
        delay = min(self._next_delay, longest_delay)
        self._next_delay = max(delay * 2, _FIRST_DELAY)
        self._until = time.monotonic() + delay
        return delay


def _longest_delay(worker: WorkerProcess) -> float:
    """Return the cap on the delay, which depends on how the worker died.

    Every delay may be an outage, so the cap is high only if neither a SIGKILL nor a client's
    request can have been the cause.
    """
    if worker.returncode == -signal.SIGKILL:
        return 0.4
    return 1 if worker.died_with_clients else 5

"""What a worker and the main process say to each other."""

import math
from typing import NamedTuple

from ractor_core import Port

# From a worker.


class Hello(NamedTuple):
    reporter: Port


class Imported(NamedTuple):
    """Lifespan startup comes next, so from now on the worker has something to shut down."""

    orders: Port


class Ready(NamedTuple):
    """The app has started. The worker waits for Accept."""


class Failed(NamedTuple):
    message: str


class ReplacementWanted(NamedTuple):
    """The worker asks for a successor, and serves on until it is told to drain."""

    reason: str


class Signalled(NamedTuple):
    """The worker has got SIGINT or SIGTERM, perhaps from the app. It serves until told to drain."""


class ReportsWanted(NamedTuple):
    reply: Port


class Drained(NamedTuple):
    """The requests are over, and lifespan shutdown begins."""


class Finished(NamedTuple):
    """Lifespan shutdown is over, and the process is about to exit."""


# To a worker.


class Accept(NamedTuple):
    pass


class Drain(NamedTuple):
    """Leave, within these numbers of seconds. A later order can only shorten them."""

    # To go on accepting connections.
    lame_duck: float
    # For an idle connection to send a last request, whose reply tells it to reconnect.
    idle: float
    # After the lame duck, for requests to finish.
    timeout: float = math.inf
    # Whether the whole server stops, so that no other worker takes over.
    last: bool = False
    # The signal that uvicorn would send the worker now, for the app's own handlers.
    signal: int | None = None

    @property
    def unwind(self) -> float:
        """After the timeout, for the cancelled requests to complete their executions."""
        return min(max(self.timeout, 0.3), 1)

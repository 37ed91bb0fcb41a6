"""What a worker and the main process say to each other."""

import math
from typing import NamedTuple

from ractor_core import Port

# From a worker.


class Hello(NamedTuple):
    reporter: Port


class Imported(NamedTuple):
    """The app is imported. Lifespan startup comes next, so the worker now needs a shutdown."""

    orders: Port


class Ready(NamedTuple):
    """The app has started. The worker waits for Accept."""


class Failed(NamedTuple):
    message: str
    # The import may succeed if it is given another event loop, or none.
    is_about_the_loop: bool = False


class ReplacementWanted(NamedTuple):
    """The worker asks for a successor, and serves on until it is told to drain."""

    reason: str


class Signalled(NamedTuple):
    """The worker has got SIGINT or SIGTERM, from the app, from outside, or with a `Drain`."""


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
    """Tells a worker to drain and exit. Times are seconds, and a later order can only cut them."""

    # How long to go on accepting connections.
    lame_duck: float
    # How long an idle connection may take to send a last request, whose reply closes it.
    idle: float
    # How long requests may take to finish, after the lame duck.
    timeout: float = math.inf
    # Whether the whole server stops, so that no other worker takes over.
    last: bool = False
    # The signal that uvicorn would send the worker now, for the app's own handlers.
    signal: int | None = None

    @property
    def unwind(self) -> float:
        """How long cancelled requests may take to complete their executions, after the timeout."""
        return min(max(self.timeout, 0.3), 1)

"""What the main ractor and a worker say to each other, apart from the events of a request."""

import enum
from typing import NamedTuple

from ractor_core import Port

from .._app.file_watch import Watched
from .._app.loop import ImportLoop
from .._checkpoints.messages import CheckpointInfo, LoadOptions, LoadReport, Refusal
from .._libraries import reloader_internals
from .._locks import WorkerReport
from .._reloading.failure import Failure

# Orders to a worker that has yet to load the app.


class CatchUp(NamedTuple):
    """Has a fork of a checkpoint take in the changes. It answers CaughtUp or a Refusal."""

    # No other module can differ from what the checkpoint has read.
    ever_changed: set[str]


class Start(NamedTuple):
    """Has a worker load the app. It answers Loaded, LibrariesImported or a Refusal."""

    generation: int
    is_reload: bool
    # Whether an earlier worker has logged the lines of a startup already.
    is_quiet: bool
    import_loop: ImportLoop
    # None for a plain load, in which nothing is forked or held.
    options: LoadOptions | None
    # The main ractor has dropped these from its record, and needs to be told of them again.
    ever_changed: frozenset[str]


# Orders to a worker whose loop runs. It acknowledges each at once, unless that loop is blocked.


class Patch(NamedTuple):
    """Has a worker swap in new function bodies. It answers Loaded or Declined."""

    changed: set[str]
    is_read_by_ractors: bool


class Unload(NamedTuple):
    """Has a worker import modules again. It answers ShutDown and then Loaded, or else Declined."""

    changed: set[str]
    # How many objects of `keep` a successor would have. None if the worker is to try in any case.
    kept_in_checkpoint: int | None


class Stop(NamedTuple):
    is_reload: bool


class Signal(NamedTuple):
    """Has a worker raise the signal that is stopping the server, for the app's own handlers."""

    number: int


class Offer(NamedTuple):
    """Tells the app of changes to files that it watches. The worker sends OfferAnswered."""

    number: int
    paths: list[str]


Order = CatchUp | Start | Patch | Unload | Stop | Signal | Offer

# Answers to an order, for which the main ractor waits.


class CaughtUp(NamedTuple):
    """The fork matches the files, and waits for Start."""


class LibrariesImported(NamedTuple):
    """The load was for the libraries alone, and has left its checkpoints."""


class Loaded(NamedTuple):
    """The load or the patch is over. Without a failure, the worker takes requests."""

    failure: Failure | None
    # Only a new worker's load has a report.
    report: LoadReport | None = None


class ShutDown(NamedTuple):
    """The lifespan's shutdown is over, and unloading begins."""


class Declined(NamedTuple):
    """Another worker has to do this. The reason is None if that loses nothing."""

    reason: str | None


class Ended(NamedTuple):
    """The process has ended. The worker's handle makes this answer up."""

    how: str
    # The signal that killed it, unless we sent that.
    crash_signal: int | None = None


class GivenUp(NamedTuple):
    """We have killed the worker, because code was saved while it took long to answer."""


Answer = CaughtUp | Refusal | LibrariesImported | Loaded | ShutDown | Declined | Ended | GivenUp

# What a worker sends whenever it has something to say.


class Notice(enum.Enum):
    ACKNOWLEDGED = "its loop is running, and has got an order"
    MADE_WAY = "it is stopping, and its successor need not wait for it any longer"
    USES_KEEP = "the app uses `keep`, so later workers must be able to unload"
    RELOAD_WANTED = "the app has called reload()"
    SIGNALLED = "it has got SIGINT or SIGTERM without having been told to stop"
    STARTED_A_COMMAND = "the app has started a command, which may write files"
    STARTED_PYTHON = "the app has started another Python, which may import any file"


class Hello(NamedTuple):
    """The loop runs. Until now, the worker has sent a WorkerReport for /debug/locks on a signal."""

    reporter: Port
    can_unload: bool


class Observed(NamedTuple):
    """Files and folders that the code was loaded from, or that the app writes."""

    observations: list[reloader_internals.Observation]


class PageFile(NamedTuple):
    """With --refresh: a file that was read to answer this URL."""

    seen: reloader_internals.Observation
    url: str


class Docs(NamedTuple):
    """Where the app serves its API documentation."""

    path: str


class OfferAnswered(NamedTuple):
    number: int
    is_handled: bool


class ReadByRactor(NamedTuple):
    """A ractor of the app's has imported this module."""

    seen: reloader_internals.FileSeen


# What the worker's handle passes on to the pool.
News = Notice | Observed | PageFile | Docs | Watched | CheckpointInfo | ReadByRactor | Ended
FromWorker = Answer | News | Hello | WorkerReport | OfferAnswered

"""What the main process and a loading worker tell each other about checkpoints.

Checkpoints are numbered from 1 along the import. A thing's position is the number of checkpoints
that came before it was first used, so those up to that number are still good when it changes.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from ractor_core._internal_api import ForkedTemplate

from .obstacle import Obstacle

THE_END = "at the end of the import"
AFTER_THE_LIBRARIES = "after the libraries"


class LoadOptions(NamedTuple):
    """What the main process wants of a load."""

    takes_checkpoints: bool = False
    # The files whose edits have lately kept a reload from resuming later, with the line of each.
    edited: Mapping[str, int] = {}
    # The places from which a worker has crashed. No checkpoint is taken there, or later.
    distrusted: frozenset[str] = frozenset()
    # The last place where the previous load could have left a checkpoint, if not the end.
    last_clean_place: str | None = None
    # How long the whole import took last time, or 0.
    import_seconds: float = 0
    # The lines of the project whose threads start at once, because holding them back has stalled
    # an import or made one fail.
    start_at_once: frozenset[str] = frozenset()
    # What --libraries-first imports ahead of the project, and whether the load is to end there.
    libraries: tuple[str, ...] = ()
    ends_after_libraries: bool = False


class CheckpointInfo(NamedTuple):
    left: ForkedTemplate
    position: int
    place: str
    # How long the import takes to get there, and how many of the project's modules it has begun.
    seconds: float
    modules: int
    # The project file that it lies in, or just before.
    path: str | None
    # How many objects `reloader.keep` had made.
    kept: int
    # The bytes that the worker has made its own since the checkpoint before, and all that it has.
    own_memory: int
    total_memory: int


class Refusal(NamedTuple):
    """Why a worker cannot go on from its checkpoint, and the latest position that may serve."""

    reason: str
    position: int
    # A file does not compile. Once it does, this checkpoint may well be good again.
    is_broken: bool = False
    # The path and the line of the edit that is to blame.
    edit: tuple[str, int] | None = None
    # The libraries to import first from now on, if one of those that were must not be.
    libraries: tuple[str, ...] | None = None
    # A library that fails when it is imported first, and so must always stay in its place.
    unmovable: str | None = None
    # The lines whose threads must start at once in the next attempt.
    start_at_once: frozenset[str] = frozenset()
    # Our own code has raised during the import, so the next attempt must be a plain load.
    is_our_fault: bool = False


@dataclass
class LoadReport:
    """What this worker's part of the import did, and what took its time."""

    obstacle: Obstacle | None = None
    last_clean_place: str | None = None
    stalled: set[str] = field(default_factory=set)
    import_seconds: float = 0
    # With the part of the import that its checkpoint has saved it.
    total_seconds: float = 0
    startup_seconds: float = 0
    has_lifespan: bool = False
    modules: int = 0
    slowest: tuple[float, str] = 0, ""
    # The libraries that could be imported first, unless it resumed at the end, and how long this
    # worker took over those that were not.
    libraries: tuple[str, ...] | None = None
    library_seconds: float = 0

"""All that the executor and /debug/locks use of this package beyond its public interface."""

from types import FrameType

from ._cpython import awaited_future
from ._graph import Wait
from ._interlock import Block, Interlock, Relation
from ._reports.snapshot import OwnerSnapshot, snapshot
from ._reports.stack_cache import Shape, StackCache
from ._reports.stacks import (
    Stacks,
    Strand,
    collector_paused,
    current_frames,
    key_of,
    name_of,
    outermost_first,
)

__all__ = [
    "Block",
    "Relation",
    "Shape",
    "StackCache",
    "Stacks",
    "Strand",
    "awaited_future",
    "collector_paused",
    "current_frames",
    "ends_in_a_wait",
    "joins_of",
    "key_of",
    "name_of",
    "outermost_first",
    "snapshot_of",
    "strands_of",
]  # fmt: skip


def snapshot_of(interlock: Interlock, cache: StackCache) -> list[OwnerSnapshot]:
    """Like `interlock.snapshot()`, but keep the stacks in `cache` for the rest of a report."""
    return snapshot([interlock._state], cache)


def joins_of(owner: OwnerSnapshot) -> tuple[int, ...]:
    """Return the ids of the waiting owners that this owner awaits, if it blocks any others."""
    return owner._joins


def strands_of(owner: OwnerSnapshot) -> tuple[int, ...]:
    """Return the keys of the owner's own thread or task, and of the one whose wait it shows."""
    return owner._strands


def ends_in_a_wait(frames: list[FrameType]) -> bool:
    """Whether this stack is asleep in the queue of an interlock or a Lock."""
    return any(frame.f_code in (Wait.sleep.__code__, Wait.asleep.__code__) for frame in frames[-2:])

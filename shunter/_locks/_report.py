"""What a worker says about itself: plain values that travel between processes.

Nothing here has room for a local variable, a header or a query string, so no format can show one.
"""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

WaitKind = Literal[
    "lock", "semaphore", "pool", "sqlite", "signal", "queue", "ractor", "join", "other"
]
# Waits for something that has a holder.
HELD_KINDS = ("lock", "semaphore", "pool", "sqlite")
# Two values of `waits_in` that name no call. The diagnosis treats them specially.
BLOCKED_LOOP = "a blocked loop"
THREAD_POOL = "the thread pool's queue"
# What a report says of itself if `sees_holders` is false.
HOLDERS_NOT_KNOWN = (
    "The holders of ordinary locks and pools are not known, because Shunter cannot read `with` "
    "blocks on this Python or system. A deadlock among them is not recognised as one."
)


class Frame(NamedTuple):
    file: str
    line: int
    function: str
    source: str = ""
    is_app: bool = False
    # The file is newer than the running code, so `source` may be some other line by now.
    edited: bool = False

    @property
    def place(self) -> str:
        return f"{self.file}:{self.line}"


# Outermost frame first, as in a traceback.
Stack = tuple[Frame, ...]


def most_relevant_frame(stack: Stack) -> Frame | None:
    """Return the application's innermost frame, or else the innermost frame of all."""
    return next((frame for frame in reversed(stack) if frame.is_app), stack[-1] if stack else None)


@dataclass(frozen=True)
class OwnerReport:
    """An owner in the interlock, or a request or thread that is at work outside it."""

    id: int
    name: str
    label: str | None = None
    holds: tuple[str, ...] = ()
    awaits: str | None = None
    permits_loads: bool = False
    seconds: float | None = None
    blocked_by: tuple[int, ...] = ()
    # A wait that the interlock cannot see, such as "Thread.join", and whom it is for, if known.
    waits_in: str | None = None
    waits_for: tuple[int, ...] = ()
    stack: Stack = ()
    wait_kind: WaitKind | None = None
    # The source's name for what it waits for, and for what it holds that others wait for.
    waits_on: str | None = None
    keeps: tuple[str, ...] = ()
    # A lower bound on the seconds spent in the wait, and whether that is worth reporting.
    waited: float | None = None
    overdue: bool = False
    # What it waits for can be held, and is held wholly or partly by someone who was not found.
    holder_unknown: bool = False
    # Those of `waits_for` that close no cycle: the wait for them may well end.
    passing: tuple[int, ...] = ()

    def replace(self, **changes: Any) -> "OwnerReport":
        """Return a changed copy. dataclasses.replace is too slow for thousands of owners."""
        changed = object.__new__(OwnerReport)
        vars(changed).update(vars(self), **changes)
        return changed

    @property
    def waits_for_a_lock(self) -> bool:
        return bool(self.awaits) or self.wait_kind in HELD_KINDS

    @property
    def firm_blockers(self) -> frozenset[int]:
        return frozenset(self.blocked_by).union(set(self.waits_for).difference(self.passing))

    @property
    def title(self) -> str:
        return f"#{self.id} {self.label or self.name}"


@dataclass(frozen=True)
class AppRactor:
    label: str
    pid: int | None
    # Empty if it did not answer.
    stack: Stack = ()
    waits_in: str | None = None

    @property
    def frame(self) -> Frame | None:
        return most_relevant_frame(self.stack)


@dataclass(frozen=True)
class ReloadRecord:
    at: float
    files: tuple[str, ...]
    way: str
    seconds: float
    reason: str | None = None


@dataclass(frozen=True)
class WorkerReport:
    pid: int
    owners: tuple[OwnerReport, ...] = ()
    in_debugger: bool = False
    answered: bool = True
    # The stack that keeps the event loop from turning; empty while it turns.
    blocking_stack: Stack = ()
    generation: int = 0
    state: str = "serving"
    reloads: tuple[ReloadRecord, ...] = ()
    ractors: tuple[AppRactor, ...] = ()
    # False on an interpreter whose `with` blocks cannot be read.
    sees_holders: bool = True

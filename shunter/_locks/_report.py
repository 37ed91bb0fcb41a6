"""What a worker says about itself: plain values that travel between processes.

Nothing here has room for a local variable, a header or a query string, so no format can show one.
"""

from dataclasses import dataclass
from typing import NamedTuple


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


def telling_frame(stack: Stack) -> Frame | None:
    """The one line to show for a stack: the application's innermost, if it has any."""
    return next((frame for frame in reversed(stack) if frame.is_app), stack[-1] if stack else None)


@dataclass(frozen=True)
class Owner:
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

    @property
    def title(self) -> str:
        return f"#{self.id} {self.label or self.name}"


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
    owners: tuple[Owner, ...] = ()
    in_debugger: bool = False
    answered: bool = True
    # The stack that keeps the event loop from turning; empty while it turns.
    blocking_stack: Stack = ()
    generation: int = 0
    state: str = "serving"
    reloads: tuple[ReloadRecord, ...] = ()

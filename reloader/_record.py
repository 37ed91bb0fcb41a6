"""What is known of one imported module of the project."""

import enum
import weakref
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any, NamedTuple

from ._footprint import Footprint
from ._outline import Outline


class Scope(enum.Enum):
    """Where a mark lies, and so what would remove it."""

    PROJECT = "in another module of the project"
    UNKNOWN = "wherever the object is held"
    PROCESS = "in a library or in the process"


class Mark(NamedTuple):
    """Something that a module's import left outside the module."""

    scope: Scope
    # Completes a sentence that starts with the module's name.
    text: str


class Imported(NamedTuple):
    line: int
    name: str


class Read(NamedTuple):
    line: int
    objects: set[int]


@dataclass(eq=False)
class Record:
    name: str
    module: ModuleType | None
    outline: Outline = field(default_factory=Outline)
    path: str | None = None
    # Whether it was imported after the application had started, as by a request.
    is_late: bool = False
    has_failed: bool = False

    # The files, folders and names that its import looked at.
    inputs: set[str] = field(default_factory=set)
    # The modules that it imports at any time, or whose globals it reached through another.
    needs: set[str] = field(default_factory=set)
    libraries: set[str] = field(default_factory=set)
    imports: list[Imported] = field(default_factory=list)
    reads: list[Read] = field(default_factory=list)
    # The modules whose classes it has subclassed, which list those subclasses.
    extends: set[str] = field(default_factory=set)

    marks: list[Mark] = field(default_factory=list)
    # The objects that its marks are on. None stands for the whole process.
    writes: set[int | None] = field(default_factory=set)
    escapees: list[weakref.ref[Any]] = field(default_factory=list)

    footprint: Footprint | None = None
    # Set once its state is no longer as the imports left it.
    is_used: bool = False
    callbacks: list[object] = field(default_factory=list)
    size: int = 0

    def mark(self, scope: Scope, text: str) -> None:
        if Mark(scope, text) not in self.marks:
            self.marks.append(Mark(scope, text))

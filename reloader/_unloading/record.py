"""What is known of one imported module of the project."""

import operator
import weakref
from dataclasses import dataclass, field
from types import FunctionType, ModuleType
from typing import Any


@dataclass(eq=False, slots=True)
class ModuleRecord:
    name: str
    module: ModuleType
    path: str | None = None
    # The modules that were imported while its code ran, and its package.
    needs: set[str] = field(default_factory=set)
    # The files, folders and names that its code has looked at.
    inputs: set[str] = field(default_factory=set)
    callbacks: list[object] = field(default_factory=list)
    has_failed: bool = False
    # Its globals as its import left them, if that did no more than bind names.
    plain_globals: dict[str, object] | None = None
    # Why it cannot be imported twice. It completes a sentence that starts with the module's name.
    mark: str | None = None
    # What it left outside the project, as far as that can be referred to weakly.
    escapees: list[weakref.ref[Any]] = field(default_factory=list)
    # Whether it wrote to os.environ. Writing again is harmless, but an edit cannot undo it.
    changed_environment: bool = False
    # Whether something other than the project asked for it, while no module was being imported.
    is_imported_by_library: bool = False

    def plainly_holds_no_state(self) -> bool:
        """Whether the module only bound names, and its globals are as its import left them."""
        if self.plain_globals is None:
            return False
        now = {
            name: value
            for name, value in vars(self.module).items()
            if name in self.plain_globals or type(value) is not ModuleType  # as a submodule is
        }
        return (
            len(now) == len(self.plain_globals)
            and all(map(operator.is_, now.values(), self.plain_globals.values()))
            and not any(vars(it) for it in now.values() if type(it) is FunctionType)
        )

"""--libraries-first: importing the libraries ahead of the project, so that no edit runs them again.

The app then answers as a cold start would if its entry module began by importing its libraries.
A library whose import depends on the project stays in its place.
"""

import contextlib
import importlib
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from types import ModuleType
from typing import NamedTuple, NoReturn

from .._libraries import reloader_internals
from .import_graph import ImportGraph, ImportNode
from .messages import Refusal


class LibraryPlan(NamedTuple):
    """The libraries that the next load can import first, in order."""

    names: tuple[str, ...] | None
    # How long this worker took over those of them that it imported in their places.
    seconds: float = 0


class LibrariesFirst(reloader_internals.Listener):
    """Imports the planned libraries before the project, and checks that this was safe."""

    def __init__(
        self,
        graph: ImportGraph,
        names: Callable[[], tuple[str, ...]],
        give_up: Callable[[Refusal], NoReturn],
    ) -> None:
        """`names` may give other libraries in a fork of a checkpoint that is taken among them."""
        self._graph, self._names, self._give_up = graph, names, give_up
        self._tried: set[str] = set()
        self._first_path = set(map(str, sys.path))
        # What sys.modules held once the libraries had been imported first.
        self._loaded: dict[str, ModuleType] = {}
        self._ahead: list[ImportNode] = []
        self._importing: str | None = None

    def import_all(self) -> None:
        while name := next((it for it in self._names() if it not in self._tried), None):
            self._tried.add(name)
            if name not in sys.modules:
                self._import(name)
        self._loaded = dict(sys.modules)

    def _import(self, name: str) -> None:
        self._importing = name
        try:
            importlib.import_module(name)
        except (Exception, SystemExit):
            self._leave_in_place(name, "cannot be imported ahead of the project")
        self._importing = None
        graph, module = self._graph, self._graph.modules[name]
        graph.root.needs.discard(name)
        module.importer = None
        # A loaded submodule is an attribute of its package, and can be reached without an import,
        # as `from package import *` does. So it counts as imported for as long as its package is.
        graph.modules.get(module.package, graph.root).needs.add(name)
        self._ahead.append(module)

    def before_module(self, module: ModuleType, path: str, is_project: bool) -> None:
        if is_project and self._importing:
            self._leave_in_place(self._importing, "imports a module of the project")

    def _leave_in_place(self, name: str, reason: str) -> NoReturn:
        others = tuple(it for it in self._names() if it != name)
        position = self._graph.modules[name].position
        self._give_up(Refusal(f"{name} {reason}", position, libraries=others, unmovable=name))

    def review(self, is_complete: bool) -> LibraryPlan:
        """Give up the load unless each library that came first is independent of the project and,
        if the import `is_complete`, is still imported by it. Then plan the next load."""
        self._graph.bind(self._redirected_names())
        graph, bound = self._graph, self._graph.bound_modules()
        needed = graph.needed_modules(self._ahead) if is_complete else set(self._ahead)
        if misplaced := next((it for it in self._ahead if it in bound or it not in needed), None):
            reason = f"the project no longer imports {misplaced.name}"
            if misplaced in bound:
                reason = f"the import of {misplaced.name} depends on the project"
            movable = (graph.needed_modules() if is_complete else needed) - bound
            names = self._plan(it for it in movable if it.importer not in movable).names
            unmovable = None if is_complete else misplaced.name
            self._give_up(Refusal(reason, misplaced.position, libraries=names, unmovable=unmovable))
        if not is_complete:
            return LibraryPlan(None)
        return self._plan({it for module in bound for it in module.imported} - bound)

    def _redirected_names(self) -> Iterator[str]:
        """Yield the modules that an import would find elsewhere because of what the project did to
        sys.path or sys.modules."""
        for folder in set(map(str, sys.path)) - self._first_path:
            files = []
            with reloader_internals.Unobserved(), contextlib.suppress(OSError):
                if not reloader_internals.is_installed(whole := os.path.abspath(folder)):
                    files = os.listdir(whole)
            yield from (it.partition(".")[0] for it in files)
        yield from (name for name, it in self._loaded.items() if sys.modules.get(name) is not it)

    def _plan(self, modules: Iterable[ImportNode]) -> LibraryPlan:
        # Modules of the standard library are quick, and edits often add or remove their imports.
        in_place = sys.stdlib_module_names | self._graph.unheard
        libraries = [
            it
            for it in sorted(modules, key=lambda it: it.number)
            if it.has_loaded and it.package not in in_place
        ]
        timed = self._graph.timed
        seconds = sum(timed[it].whole for it in libraries if it.importer and it in timed)
        return LibraryPlan(tuple(it.name for it in libraries), seconds)

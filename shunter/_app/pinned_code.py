"""Lets another process import the project's modules as they were, whatever is on disk by then."""

from __future__ import annotations

import contextlib
import importlib.machinery
import inspect
import sys
from collections.abc import Callable
from typing import Any

from .._libraries import reloader_internals

# The path and the content of each of the project's modules, by name.
Sources = dict[str, tuple[str, bytes]]


class PinnedCode:
    """The source of the project's modules that this process has imported.

    It is read after the import, so that nothing has to be hooked in a production worker.
    """

    def __init__(self, roots: reloader_internals.Roots) -> None:
        self.sources: Sources = {}
        self._roots = roots
        self._seen: set[str] = set()

    def update(self) -> None:
        """Add the modules that have been imported since the last call."""
        for name in sys.modules.copy().keys() - self._seen - self.sources.keys():
            if (path := _source_path(name)) and path in self._roots:
                with contextlib.suppress(OSError), open(path, "rb") as file:
                    self.sources[name] = path, file.read()
            self._seen.add(name)


def _source_path(name: str) -> str | None:
    # A plain getattr() would make a lazy module load.
    spec = inspect.getattr_static(sys.modules.get(name), "__spec__", None)
    if getattr(spec, "name", None) != name:  # the module has put something else in its place
        parent = name.rpartition(".")[0]
        folders = inspect.getattr_static(sys.modules.get(parent), "__path__", None)
        if parent and not isinstance(folders, list):
            return None
        spec = importlib.machinery.PathFinder.find_spec(name, folders)
    is_source = isinstance(getattr(spec, "loader", None), importlib.machinery.SourceFileLoader)
    return getattr(spec, "origin", None) if is_source else None


def finder_factory() -> Callable[[Sources], Any]:
    """Return a function that makes a finder of these sources, for the start of `sys.meta_path`.

    The function is local and uses none of our own globals. So it travels by value, and a ractor can
    call it without importing this package.
    """

    def make_finder(sources: Sources) -> Any:
        import importlib.machinery
        import importlib.util

        class Loader(importlib.machinery.SourceFileLoader):
            def get_code(self, name: str) -> Any:  # which leaves the newer file's .pyc alone
                return self.source_to_code(sources[self.name][1], self.path)

        class Finder:
            @staticmethod
            def find_spec(name: str, folders: Any = None, target: object = None) -> Any:
                if name not in sources:
                    return None
                path, source = sources[name]
                loader = Loader(name, path)
                found = importlib.machinery.PathFinder.find_spec(name, folders)
                with contextlib.suppress(OSError):
                    if found and found.origin == path and loader.get_data(path) == source:
                        return None  # Python can use its .pyc, and the app its own import hooks
                return importlib.util.spec_from_file_location(name, path, loader=loader)

        return Finder

    return make_finder

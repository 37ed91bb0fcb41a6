"""Importing an application's libraries in a template, so that its workers start warm."""

import contextlib
import importlib
import importlib.machinery
import os
import random
import sys
import threading
from collections.abc import Iterable, Iterator, Sequence
from types import ModuleType
from typing import TYPE_CHECKING

from uvicorn.importer import import_from_string

from ._libraries import enter_project, hosting, rivals
from ._process import reloader
from ._project import project_folders

if TYPE_CHECKING:
    from ractor_core import Port

Library = hosting.Library

# In a template, and in the workers that inherit its memory.
preloaded: list[Library] = []
spoiled_by: list[str] = []
# Modules that the libraries looked for, and that the project might come to have.
sought_in_vain: set[str] = set()
_preloaded_modules: set[str] = set()
_generators: list[random.Random] = []


def survey(app: str, app_dir: str, port: "Port") -> list[Library]:
    """Import the application in this ractor, only to learn which libraries can be preloaded.

    Each is sent to `port` as its import begins. The list returned has those that proved safe.
    """
    enter_project(app_dir)
    host = hosting.Host(reloader, project_folders(app_dir), lambda: None)
    host.tracker.will_unload = False
    host.tracker.libraries.on_preloadable = port.send
    # The workers meet the same error, and report it.
    with contextlib.suppress(Exception, SystemExit):
        host.load(lambda: import_from_string(app))
    return host.tracker.libraries.preloadable


def preload(libraries: Iterable[Library]) -> None:
    """Call this in a template. If it raises, the template is of no more use."""
    before = set(sys.modules)
    for library in libraries:
        if library in preloaded:
            continue
        spoiled_by.append(library.name)
        threads = threading.active_count()
        with _environment(library), _noting_misses():
            importlib.import_module(library.name)
        if threading.active_count() > threads:
            raise RuntimeError(f"importing {library.name} starts a thread")
        spoiled_by.pop()
        preloaded.append(library)
    for name in sys.modules.keys() - before:
        _preloaded_modules.add(name)
        values = list(getattr(sys.modules[name], "__dict__", {}).values())
        _generators.extend(value for value in values if type(value) is random.Random)


@contextlib.contextmanager
def _noting_misses() -> Iterator[None]:
    class LastFinder:
        @staticmethod
        def find_spec(name: str, path: Sequence[str] | None, target: object = None) -> None:
            if path is None:
                sought_in_vain.add(name)

    sys.meta_path.append(LastFinder)
    try:
        yield
    finally:
        sys.meta_path.remove(LastFinder)


@contextlib.contextmanager
def _environment(library: Library) -> Iterator[None]:
    def apply(values: Iterable[tuple[str, str | None]]) -> None:
        for name, value in values:
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value

    before = [(name, os.environ.get(name)) for name, _ in library.environment]
    apply(library.environment)
    try:
        yield
    finally:
        apply(before)


def shadowed(app_dir: str) -> str | None:
    """A module of the project that the preloaded libraries would have found."""
    folder = os.path.abspath(app_dir)
    present = {name.removesuffix(".py") for name in os.listdir(folder)}
    return min(rivals(folder) & _preloaded_modules | present & sought_in_vain, default=None)


def after_fork() -> None:
    """Give this worker random numbers of its own. The `random` module sees to its own."""
    for generator in _generators:
        generator.seed()
    if numpy_random := sys.modules.get("numpy.random"):
        numpy_random.seed()


def distrust_bytecode(app_dir: str) -> None:
    """Have the project's modules compiled again wherever their .pyc could be of an earlier save."""
    roots = hosting.Roots(project_folders(app_dir))
    path_finder = importlib.machinery.PathFinder

    class Finder:
        @staticmethod
        def find_spec(
            name: str, path: Sequence[str] | None, target: ModuleType | None = None
        ) -> importlib.machinery.ModuleSpec | None:
            spec = path_finder.find_spec(name, path, target)
            if spec and spec.origin and spec.origin.endswith(".py") and spec.origin in roots:
                hosting.discard_stale_bytecode(spec.origin)
            return spec

    sys.meta_path.insert(sys.meta_path.index(path_finder), Finder)

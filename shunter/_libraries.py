"""The one place where shunter imports interlock, executor and reloader.

These are common file names. An application that has its own module of such a name must get its
own, and we must get ours, whichever of the two is imported first.
"""

import contextlib
import importlib.machinery
import os
import sys
from collections.abc import Iterator, Sequence
from types import ModuleType

_NAMES = ("interlock", "executor", "reloader")
_HOME = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))


def _is_ours(name: str, file: str | None) -> bool:
    ours = os.path.join(_HOME, name, "__init__.py")
    return file is not None and os.path.realpath(file) == os.path.realpath(ours)


def _is_shadowed(name: str) -> bool:
    spec = importlib.machinery.PathFinder.find_spec(name)
    return spec is not None and not _is_ours(name, spec.origin)


def _take(name: str) -> dict[str, ModuleType]:
    """Remove a package and its submodules from sys.modules."""
    members = [member for member in sys.modules if member.partition(".")[0] == name]
    return {member: sys.modules.pop(member) for member in members}


class _Withdrawn:
    """Holds our libraries outside sys.modules, and hands them back to whoever means them."""

    def __init__(self) -> None:
        self._packages: dict[str, dict[str, ModuleType]] = {}

    def withdraw(self, name: str) -> None:
        if _is_ours(name, getattr(sys.modules.get(name), "__file__", None)):
            self._packages[name] = _take(name)
            if self not in sys.meta_path:
                sys.meta_path.insert(0, self)

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> importlib.machinery.ModuleSpec | None:
        if name not in self._packages or _is_shadowed(name):
            return None
        return importlib.machinery.ModuleSpec(name, self)  # type: ignore[arg-type]

    def create_module(self, spec: importlib.machinery.ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        # Import returns whatever sys.modules holds after this, not the blank module it made.
        sys.modules.update(self._packages[module.__name__])


_withdrawn = _Withdrawn()


def enter_project(app_dir: str) -> None:
    """Put the application's folder first on the path, and let its modules have their names."""
    folder = os.path.abspath(app_dir)
    if sys.path[:1] != [folder]:
        sys.path.insert(0, folder)
    for name in _NAMES:
        _withdrawn.withdraw(name)


@contextlib.contextmanager
def _ours_first() -> Iterator[None]:
    theirs: dict[str, ModuleType] = {}
    for name in _NAMES:
        if not _is_ours(name, getattr(sys.modules.get(name), "__file__", None)):
            theirs |= _take(name)

    class Finder:
        @staticmethod
        def find_spec(
            name: str, path: Sequence[str] | None, target: ModuleType | None = None
        ) -> importlib.machinery.ModuleSpec | None:
            if name not in _NAMES:
                return None
            return importlib.machinery.PathFinder.find_spec(name, [_HOME])

    sys.meta_path.insert(0, Finder)
    try:
        yield
    finally:
        sys.meta_path.remove(Finder)
        for name in _NAMES:
            if name in theirs or _is_shadowed(name):
                _withdrawn.withdraw(name)
        sys.modules.update(theirs)


with _ours_first():
    import executor
    import interlock
    import reloader

__all__ = ["enter_project", "executor", "interlock", "reloader"]

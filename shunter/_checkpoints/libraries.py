"""The files of libraries that the import has used. An upgrade causes no reload, but the next reload
must not resume from a checkpoint that has the old version."""

import os
import sys
from collections.abc import Iterator
from types import FrameType, ModuleType

from .._libraries import reloader_internals

_STANDARD_LIBRARY = os.path.dirname(os.__file__) + os.sep
_stat = os.stat

_Version = tuple[int, int, int] | None


def _version_of(path: str) -> _Version:
    """Return a file's signature without its change time, which an installer's hard link moves."""
    try:
        status = _stat(path)
    except OSError:
        return None
    return status.st_mtime_ns, status.st_size, status.st_ino


class LibraryFiles(reloader_internals.Observer):
    """Records the version of each library file that the import has used."""

    def __init__(self, host: reloader_internals.Host) -> None:
        self._roots, self._inputs = host.roots, host.project.inputs
        # The position and version of each, in the order of first use.
        self._files: dict[str, tuple[int, _Version]] = {}
        self._modules = set(sys.modules)
        reloader_internals.observe(self)

    def close(self) -> None:
        reloader_internals.stop_observing(self)

    def note_use(self, path: str, use: reloader_internals.Use, caller: FrameType) -> None:
        is_installed = use is reloader_internals.Use.READ and reloader_internals.is_installed(
            os.path.dirname(path)
        )
        if is_installed and path not in self._files and not os.path.isdir(path):
            self._note(path)

    def note_modules(self) -> None:
        """Record the files of newly imported libraries, and of the project's extension modules.

        Call it before each checkpoint.
        """
        names = sys.modules.keys() - self._modules
        self._modules |= names
        for module in map(sys.modules.get, names):
            # Asking a lazy module for an attribute would load it.
            if issubclass(type(module), ModuleType):
                file = object.__getattribute__(module, "__dict__").get("__file__")
                if type(file) is str and not (file.endswith(".py") and file in self._roots):
                    self._note(file)

    def _note(self, path: str) -> None:
        if "-packages" in path or not path.startswith(_STANDARD_LIBRARY):
            self._files.setdefault(path, (self._inputs.position, _version_of(path)))

    def changed(self) -> Iterator[tuple[int, str]]:
        """Yield the position and path of each file that has changed, the earliest first."""
        for path, (position, version) in self._files.items():
            if _version_of(path) != version:
                yield position, path

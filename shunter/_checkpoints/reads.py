"""What the import has read, wherever it lies, and before which checkpoint."""

import os
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from types import FrameType, ModuleType

from .._libraries import hosting
from .commands import Command

_STANDARD_LIBRARY = os.path.dirname(os.__file__) + os.sep
_stat = os.stat


def _identify(path: str) -> tuple[int, int, int] | None:
    """Without the time of the last change, which an installer moves by making a hard link."""
    try:
        status = _stat(path)
    except OSError:
        return None
    return status.st_mtime_ns, status.st_size, status.st_ino


@dataclass
class Stretch:
    """What was first read between one checkpoint and the next."""

    stamps: hosting.Stamps = field(default_factory=hosting.Stamps)
    library_files: dict[str, tuple[int, int, int] | None] = field(default_factory=dict)
    commands: list[Command] = field(default_factory=list)

    def changed_library_files(self) -> Iterator[str]:
        return (path for path, then in self.library_files.items() if _identify(path) != then)


class Reads(hosting.Observer):
    def __init__(self, roots: hosting.Roots) -> None:
        # The index of each is the number of checkpoints that came before it.
        self.stretches = [Stretch()]
        self._roots = roots
        self._known: set[tuple[str, object]] = set()
        self._modules = set(sys.modules)
        hosting.observe(self)

    def close(self) -> None:
        hosting.stop_observing(self)

    def begin_stretch(self) -> None:
        self.stretches.append(Stretch())

    def note_use(self, path: str, use: hosting.Use, caller: FrameType) -> None:
        if use is hosting.Use.APPENDED:  # a handler that rotates its log goes on to look at it
            self._known.add((path, hosting.Use.READ))
        if use.is_write or (path, use) in self._known:
            return
        self._known.add((path, use))
        is_library = hosting.is_installed(path if use.is_listing else path.rpartition(os.sep)[0])
        if not (is_library or (path.endswith(".py") and path not in self._roots)):
            self.stretches[-1].stamps.note(hosting.sighting_of(path, use))
        elif use is hosting.Use.READ and not os.path.isdir(path):
            self._note_library_file(path)

    def note_search(self, names: list[hosting.NameSeen]) -> None:
        self.stretches[-1].stamps.add(names)

    def note_command(self, command: Command) -> None:
        self.stretches[-1].commands.append(command)

    def note_modules(self) -> None:
        """Call it before each checkpoint. The project's extension modules count as libraries."""
        names = sys.modules.keys() - self._modules
        self._modules |= names
        for module in map(sys.modules.get, names):
            # Asking a lazy module for an attribute would load it.
            if issubclass(type(module), ModuleType):
                file = object.__getattribute__(module, "__dict__").get("__file__")
                if type(file) is str and not (file.endswith(".py") and file in self._roots):
                    self._note_library_file(file)

    def _note_library_file(self, path: str) -> None:
        if "-packages" in path or not path.startswith(_STANDARD_LIBRARY):
            self.stretches[-1].library_files[path] = _identify(path)

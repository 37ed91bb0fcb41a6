"""Which paths each module, and the process as a whole, depends on."""

import enum
import os
import sys
from collections.abc import Callable

from ._record import Record
from ._roots import Roots
from ._stamps import Disowned, FileSeen, Sighting, Stamps, see_file, see_listing, see_name

_SETTINGS_SUFFIXES = (
    ".env", ".toml", ".yaml", ".yml", ".ini", ".cfg", ".html", ".jinja", ".jinja2", ".j2",
)  # fmt: skip


def _is_setting(path: str) -> bool:
    *folders, name = path.split(os.sep)
    return name.endswith(_SETTINGS_SUFFIXES) or name.startswith(".env") or "templates" in folders


class Use(enum.Enum):
    READ = enum.auto()
    WRITTEN = enum.auto()
    SOUGHT = enum.auto()
    LISTED = enum.auto()
    # A module that was loaded by its path, and a folder that was searched for modules.
    LOADED = enum.auto()
    SEARCHED = enum.auto()

    @property
    def is_listing(self) -> bool:
        return self in (Use.LISTED, Use.SEARCHED)

    def may_be_cached(self, path: str) -> bool:
        """A request may use any file, and most are data that change while the server runs. Only
        code, settings and templates are taken to have been left in some cache."""
        return self in (Use.LOADED, Use.SEARCHED) or (self is not Use.LISTED and _is_setting(path))


class FileUse:
    def __init__(self, roots: Roots) -> None:
        self._roots = roots
        self.stamps = Stamps()
        self.on_sighting: Callable[[Sighting], None] | None = None
        # Paths whose change no module's unloading could make up for.
        self.process_inputs: set[str] = set()
        self._written: set[str] = set()
        self._missing: set[str] = set()

    def note_source(self, record: Record, path: str) -> FileSeen:
        self._saw(record.inputs, seen := see_file(path))
        return seen

    def watch_search(self, inputs: set[str], name: str) -> None:
        """Note the paths that would change which module the name stands for."""
        parent, _, leaf = name.rpartition(".")
        folders = getattr(sys.modules.get(parent), "__path__", ()) if parent else sys.path
        for folder in folders:
            if isinstance(folder, str) and self._roots.has_folder(whole := os.path.abspath(folder)):
                package = see_name(os.path.join(whole, leaf))
                self._saw(inputs, package)
                self._saw(inputs, see_name(f"{package.path}.py"))
                if package.exists:
                    self._saw(inputs, see_name(os.path.join(package.path, "__init__.py")))

    def note(self, record: Record | None, path: str, use: Use, is_for_good: bool) -> bool:
        """Return whether the code now depends on the path. A use outside any import counts only
        if it `is_for_good`, and then against the whole process."""
        if use is Use.WRITTEN:
            self._disown(path, will_be_read=record is not None or is_for_good)
            return False
        if record is None and not is_for_good:
            return False
        # An import may write its default settings before it reads them.
        if path in self._written and not (record and _is_setting(path)):
            return False
        inputs = record.inputs if record else self.process_inputs
        if use.is_listing:
            self._saw(inputs, see_listing(path))
        elif use is Use.SOUGHT:
            self._saw(inputs, seen := see_name(path))
            if not seen.exists:
                self._missing.add(path)
        elif not os.path.isdir(path):
            self._saw(inputs, see_file(path))
        return True

    def _disown(self, path: str, will_be_read: bool) -> None:
        """What the application writes is its data. Reloading for that could go on for ever."""
        folder, name = os.path.split(path)
        if name.endswith((".py", ".pyc")) or name == "__pycache__":
            return
        if self.stamps.knows(path):
            self._written.add(path)
            self._saw(set(), Disowned(path))
        elif will_be_read:
            self._written.add(path)
        if self.stamps.has_listing(folder):
            self._written.add(folder)
            self._saw(set(), Disowned(folder))

    def accept_own_creations(self) -> None:
        """Code that finds a folder or a database missing often goes on to make it."""
        missing, self._missing = self._missing, set()
        for seen in map(see_name, missing - self._written):
            if seen.exists and not _is_setting(seen.path):
                self._saw(set(), Disowned(seen.path))
                self._saw(set(), seen)

    def _saw(self, inputs: set[str], sighting: Sighting) -> None:
        inputs.add(sighting.path)
        self.stamps.add([sighting])
        if self.on_sighting is not None:
            self.on_sighting(sighting)

"""The records of a project's modules, and of the files that they came from."""

import contextlib
import importlib
import itertools
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from types import ModuleType
from typing import Any, Protocol

from . import _hooks
from . import _process_state as process
from ._escapes import caches, identity
from ._file_use import FileUse
from ._library_log import LibraryLog
from ._library_state import LibraryState
from ._outline import Outline
from ._record import Record, Scope
from ._roots import Roots
from ._source import compile_file


class Registry(Protocol):
    """An executor or a reloader, as a holder of callbacks."""

    @property
    def _registrations(self) -> tuple[Any, ...]: ...

    def _unregister(self, registration: Any) -> None: ...


class Tracker:
    def __init__(self, roots: Roots, registries: list[Registry]) -> None:
        self.roots = roots
        self.registries = registries
        # In the order in which their imports began.
        self.records: dict[str, Record] = {}
        # Which module made each object that is a global somewhere.
        self.owners: dict[int, str] = {}
        self.libraries = LibraryLog()
        self.library_state = LibraryState()
        self.files = FileUse(roots)
        self.stamps = self.files.stamps
        # Told of the error when a module that a request imports fails.
        self.on_late_failure: Callable[[Exception], None] | None = None
        self.lists_subclasses = False
        self.seeds_random = False
        self.has_memory_database = False
        # True where a server loads one application; false where the caller imports as it likes.
        self.is_serving = False
        # Whether the server can replace the process, and so need not know of every mark.
        self.can_replace = False
        # False where nothing will be unloaded, and only the log of libraries is wanted.
        self.will_unload = True
        self.is_loading = False
        self.is_starting = False
        # What has changed in the process outside any import.
        self.process_changes: list[str] = []
        # The state of the process, for as long as only the project's imports have run since.
        self.known_state: process.ProcessState | None = None
        self._sought_libraries: set[str] = set()
        self._adopt_imported_modules()
        _hooks.attach(self)
        self._process_then = process.lasting_state()

    def is_project(self, name: object) -> bool:
        return name in self.records

    def outline_of(self, name: object) -> Outline | None:
        record = self.records.get(name) if isinstance(name, str) else None
        return record.outline if record else None

    def owns(self, thing: object) -> bool:
        if type(thing) is ModuleType:
            return self.is_project(vars(thing).get("__name__"))
        return identity(thing) in self.owners

    def is_registry(self, thing: object) -> bool:
        return any(thing is registry for registry in self.registries)

    def callbacks(self) -> tuple[object, ...]:
        return sum([registry._registrations for registry in self.registries], ())

    def callback_holders(self) -> Iterator[object]:
        for registry in self.registries:
            yield registry
            yield vars(registry)
            yield from (it for it in vars(registry).values() if isinstance(it, tuple | list))

    def needed_by(self, record: Record) -> list[Record]:
        """Every module whose objects this one's code could reach."""
        found: dict[str, Record] = {record.name: record}
        pending = [record]
        while pending:
            for name in pending.pop().needs:
                if name not in found and (other := self.records.get(name)):
                    found[name] = other
                    pending.append(other)
        return list(found.values())[1:]

    def loaded_since(self, record: Record) -> Iterable[Record]:
        return itertools.takewhile(lambda it: it is not record, reversed(self.records.values()))

    def add(self, name: str, module: ModuleType | None, path: str | None) -> Record:
        record = Record(name, module, path=path, is_late=self.is_serving and not self.is_loading)
        if earlier := self.records.pop(name, None):
            # The marks of a failed attempt, or of a copy that the project dropped, remain.
            record.marks, record.writes = earlier.marks, earlier.writes
            record.callbacks = earlier.callbacks
        self.records[name] = record
        if parent := name.rpartition(".")[0]:
            record.needs.add(parent)
        if " " not in name:
            self.files.watch_search(record.inputs, name)
        return record

    def outline(self, record: Record, outline: Outline) -> None:
        record.outline = outline
        self.lists_subclasses |= "__subclasses__" in outline.attribute_names
        imported = {item for statement in outline.imports for item in statement.names}
        if not self.seeds_random and "seed" in outline.attribute_names | imported:
            self.seeds_random, self.known_state = True, None
        is_package = os.path.basename(record.path or "") == "__init__.py"
        package = record.name if is_package else record.name.rpartition(".")[0]
        for name, level, items in outline.imports:
            if level:
                name = ".".join(filter(None, [package.rsplit(".", level - 1)[0], name]))
            record.needs.update([name, *(f"{name}.{item}" for item in items)])

    def note_import(self, record: Record, name: str, is_direct: bool = True) -> None:
        if name in self.records:
            record.needs.add(name)
        elif name not in sys.modules:
            self.files.watch_search(record.inputs, name)
        elif is_direct:
            record.libraries.add(name)
            top = name.partition(".")[0]
            if top not in self._sought_libraries and top not in self.records:
                self._sought_libraries.add(top)
                self.files.watch_search(self.files.process_inputs, top)

    def note_use(self) -> None:
        """Find the modules whose state was changed by something other than an import."""
        self.forgive_libraries()
        for record in list(self.records.values()):
            if record.footprint and record.footprint.changes():
                record.is_used = True
                record.footprint.take()

    def forgive_libraries(self) -> None:
        """Code other than the project's imports has run. What it changed is not their doing."""
        self.known_state = None
        self.library_state.forgive()
        caches.find_tables(self.records)

    def note_process_changes(self) -> None:
        now = process.lasting_state()
        self.process_changes += process.differences(self._process_then, now)
        self._process_then = now

    def forgive_process_changes(self) -> None:
        self._process_then = process.lasting_state()

    @contextlib.contextmanager
    def importing_late(self) -> Iterator[None]:
        """What an import does to the process is judged with the import."""
        if not self.is_serving:
            yield
            return
        self.note_process_changes()
        try:
            yield
        finally:
            self.forgive_process_changes()

    def drop(self, names: Iterable[str]) -> None:
        dropped = [self.records.pop(name) for name in names]
        for record in dropped:
            module = sys.modules.pop(record.name, None)
            parent, _, leaf = record.name.rpartition(".")
            siblings = getattr(sys.modules.get(parent), "__dict__", {})
            if module is not None and siblings.get(leaf) is module:
                del siblings[leaf]
        gone = {record.name for record in dropped}
        self.owners = {key: name for key, name in self.owners.items() if name not in gone}
        self._drop_callbacks(dropped, gone)
        importlib.invalidate_caches()

    def release_dropped_code(self) -> None:
        """Libraries' caches would keep it alive until they are full."""
        caches.clear_fed()

    def _drop_callbacks(self, dropped: list[Record], gone: set[str]) -> None:
        going = {identity(it) for record in dropped for it in record.callbacks}
        staying = {identity(it) for record in self.records.values() for it in record.callbacks}
        for registry in self.registries:
            for registration in registry._registrations:
                key = identity(registration)
                target = getattr(registration.target, "func", registration.target)
                if key in going or (key not in staying and _module_of(target) in gone):
                    registry._unregister(registration)

    def _adopt_imported_modules(self) -> None:
        for name, module in list(sys.modules.items()):
            spec = vars(module).get("__spec__") if type(module) is ModuleType else None
            path = getattr(spec, "origin", None)
            # A module that is running now, such as the one that makes the reloader, has to stay.
            if name == "__main__" or getattr(spec, "_initializing", False):
                continue
            if isinstance(path, str) and path.endswith(".py") and path in self.roots:
                record = self.add(name, module, path)
                record.mark(Scope.PROJECT, "was imported before the reloader was made")
                self.files.note_source(record, path)
                with contextlib.suppress(OSError, SyntaxError):
                    self.outline(record, compile_file(path).outline)


def _module_of(target: object) -> object:
    return getattr(target, "__module__", None)

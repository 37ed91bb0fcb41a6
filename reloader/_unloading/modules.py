"""The project's modules: which imported which, and which cannot be imported twice."""

import builtins
import contextlib
import importlib
import itertools
import os
import sys
import threading
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from types import FrameType, FunctionType, ModuleType
from typing import Any, NamedTuple

from .._code.importing import Listener, Source
from .._cpython import FIND_AND_LOAD, IS_TESTED, bootstrap, only_binds_names, raw_environment
from .._files.states import see_file
from .._hooks import Unobserved, identity, module_of, part_of_importlib
from .._project import Project
from .._registry import MonkeyPatch
from .allocations import AllocationTracker
from .escapes import escaped
from .record import ModuleRecord

# Objects that `keep` made are held outside the project, and may hold what they like.
_KEPT = "kept"


class Registry(NamedTuple):
    """The callbacks of an executor or a reloader."""

    holder: object
    registrations: Callable[[], tuple[Any, ...]]
    unregister: Callable[[Any], None]


class _ImportStack(threading.local):
    def __init__(self) -> None:
        # Who is running: a module of the project, _KEPT, or None for anyone else.
        self.stack: list[Hashable] = []


class Modules(Listener):
    """Keeps a record of each project module as it is imported, and drops modules on request."""

    def __init__(self, project: Project, registries: list[Registry]) -> None:
        self.records: dict[str, ModuleRecord] = {}
        self.registries = registries
        self.project = project
        # The paths that were used by anything other than the import of a project module.
        self.shared_inputs: set[str] = set()
        self._here = _ImportStack()
        # How many threads are importing the project. Their loads are judged together.
        self._loads = 0
        self._counting = threading.RLock()
        self._allocations: AllocationTracker | None = None
        self._callbacks: list[tuple[object, ...]] = []
        self._environment: dict[Any, Any] = {}
        self._patches = (
            MonkeyPatch(builtins, "__import__", self._import),
            # This goes around the importer's own patch, so that the objects which its listeners
            # make are not attributed to the importing module.
            MonkeyPatch(bootstrap, FIND_AND_LOAD, self._find_and_load),
        )
        self._adopt_imported_modules()
        project.importer.listeners.append(self)
        project.inputs.on_use = self._note_input

    def before_module(self, module: ModuleType, path: str, is_project: bool) -> None:
        if is_project:
            record = self._add(module, path)
            record.is_imported_by_library = (
                not self._here.stack and not self._is_asked_for_by_project()
            )
            self._push(record, has_begun=False)
        elif self._here.stack:
            self._push(None)

    def before_step(self, source: Source) -> None:
        """Start attributing objects to the module, now that its code has been compiled.

        Any earlier, its constants and our own records would count as its objects.
        """
        if self._allocations is not None and (stack := self._here.stack):
            self._allocations.credit(stack[-1])

    def after_module(
        self, module: ModuleType, is_project: bool, error: BaseException | None
    ) -> None:
        if not self._here.stack:
            return
        if isinstance(record := self._here.stack[-1], ModuleRecord):
            record.has_failed = error is not None
            steps = self.project.importer.sources[record.path or ""][-1].steps
            if error is None and all(map(only_binds_names, steps)):
                record.plain_globals = dict(vars(module))
        self._pop()

    @contextlib.contextmanager
    def running(self, name: str) -> Iterator[ModuleRecord]:
        """Attribute what happens in the block to the named module, which need not have a file."""
        record = self.records.get(name) or ModuleRecord(name, ModuleType(name))
        self.records[name] = record
        # A dict of plain values is not tracked, and would seem to be made when it got another.
        vars(record.module).setdefault("__builtins__", builtins)
        self._push(record)
        try:
            yield record
        finally:
            self._pop()

    @contextlib.contextmanager
    def attributing_to_no_module(self, is_kept: bool = False) -> Iterator[None]:
        """Keep what happens inside the block from being attributed to the module being imported."""
        is_importing = bool(self._here.stack)
        if is_importing:
            self._push(_KEPT if is_kept else None)
        try:
            yield
        finally:
            if is_importing:
                self._pop()

    def drop(self, names: Iterable[str]) -> None:
        dropped = [self.records.pop(name) for name in names]
        for record in dropped:
            self.project.importer.forget(record.module, record.path or "")
            if sys.modules.get(record.name) is record.module or record.path is not None:
                module = sys.modules.pop(record.name, None)
                parent, _, leaf = record.name.rpartition(".")
                siblings = getattr(sys.modules.get(parent), "__dict__", {})
                if module is not None and siblings.get(leaf) is module:
                    del siblings[leaf]
        self._drop_callbacks(dropped)
        importlib.invalidate_caches()

    def callbacks(self) -> list[Any]:
        return [it for registry in self.registries for it in registry.registrations()]

    def _drop_callbacks(self, dropped: list[ModuleRecord]) -> None:
        names = {record.name for record in dropped}
        going = {identity(it) for record in dropped for it in record.callbacks}
        staying = {identity(it) for record in self.records.values() for it in record.callbacks}
        for registry in self.registries:
            for registration in registry.registrations():
                target = getattr(registration.target, "func", registration.target)
                is_theirs = getattr(target, "__module__", None) in names
                key = identity(registration)
                if key in going or (is_theirs and key not in staying):
                    registry.unregister(registration)

    def _add(self, module: ModuleType, path: str | None) -> ModuleRecord:
        name = module.__name__
        record = ModuleRecord(name, module, path)
        if earlier := self.records.pop(name, None):
            # What a failed attempt has done, or a copy that the project dropped, remains.
            record.mark, record.callbacks = earlier.mark, earlier.callbacks
        self.records[name] = record
        if importer := self._innermost():
            importer.needs.add(name)
        if parent := name.rpartition(".")[0]:
            record.needs.add(parent)
            self._add_if_namespace_package(parent)
        return record

    def _add_if_namespace_package(self, name: str) -> None:
        """It has no code to run, and so does not pass through the importer."""
        package = sys.modules.get(name)
        if name not in self.records and package and not getattr(package, "__file__", None):
            folders = getattr(package, "__path__", None) or [os.sep]
            if all(map(self.project.roots.has_folder, folders)):
                self._add(package, None)

    def _innermost(self) -> ModuleRecord | None:
        for runner in reversed(self._here.stack):
            if type(runner) is ModuleRecord:
                return runner
        return None

    def _push(self, runner: Hashable, has_begun: bool = True) -> None:
        stack = self._here.stack
        if stack:
            self._note_side_effects(stack[-1])
        else:
            self._begin_load()
        stack.append(runner)
        assert self._allocations is not None
        self._allocations.credit(runner if has_begun else None)

    def _pop(self) -> None:
        stack = self._here.stack
        assert self._allocations is not None
        self._note_side_effects(stack.pop())
        self._allocations.credit(stack[-1] if stack else None)
        if not stack:
            self._end_load()

    def _note_side_effects(self, runner: Hashable) -> None:
        """Attribute new callbacks and changes to os.environ to whoever ran since the last call."""
        callbacks = [registry.registrations() for registry in self.registries]
        if callbacks != self._callbacks:
            known = {identity(it) for each in self._callbacks for it in each}
            if type(runner) is ModuleRecord:
                runner.callbacks += [it for it in self.callbacks() if identity(it) not in known]
            self._callbacks = callbacks
        if (environment := raw_environment()) != self._environment:
            self._environment = dict(environment)
            if type(runner) is ModuleRecord:
                runner.changed_environment = True

    def _begin_load(self) -> None:
        with self._counting:
            self._loads += 1
            if self._allocations is None:
                self._note_side_effects(None)
                self._allocations = AllocationTracker()
                for patch in self._patches:
                    patch.open()

    def _end_load(self) -> None:
        with self._counting, Unobserved():
            self._loads -= 1
            if not self._loads and self._allocations is not None:
                for patch in self._patches:
                    patch.close()
                allocations, self._allocations = self._allocations, None
                born = allocations.finish()
                if IS_TESTED:  # it reads reference counts
                    self._mark_escapes(born)

    def _mark_escapes(self, allocations: dict[Hashable, list[object]]) -> None:
        """Mark each module that created an object which something outside the project now holds."""
        makers = [it for it in allocations if type(it) is ModuleRecord]
        # The one list must be our only reference to them.
        born = list(itertools.chain.from_iterable(allocations.values()))
        counts = {maker: len(things) for maker, things in allocations.items()}
        allocations.clear()
        holders: list[object] = [*self._callback_holders()]
        for record in makers:
            holders += [record, record.callbacks, vars(record.module)]
        if not (escapees := {identity(it) for it in escaped(born, holders, self.records)}):
            return
        start = 0
        for maker, count in counts.items():
            made = born[start : start + count]
            own = list(itertools.compress(made, map(escapees.__contains__, map(identity, made))))
            if own and type(maker) is ModuleRecord:
                _mark(maker, own)
            start += count

    def _callback_holders(self) -> Iterator[object]:
        for registry in self.registries:
            yield registry.holder
            yield from (it for it in vars(registry.holder).values() if isinstance(it, tuple | list))

    @part_of_importlib
    def _import(
        self,
        name: str,
        globals: Mapping[str, Any] | None = None,
        locals: Mapping[str, Any] | None = None,
        fromlist: Sequence[str] | None = (),
        level: int = 0,
    ) -> Any:
        module = self._patches[0].plain(name, globals, locals, fromlist, level)
        if (stack := self._here.stack) and type(record := stack[-1]) is ModuleRecord:
            whole = getattr(module, "__name__", name) if level else name
            record.needs.add(whole)
            for item in fromlist or ():
                record.needs.add(f"{whole}.{item}")
        return module

    @part_of_importlib
    def _find_and_load(self, name: str, *arguments: Any, **options: Any) -> Any:
        if not self._here.stack:
            return self._patches[1].plain(name, *arguments, **options)
        if type(record := self._here.stack[-1]) is ModuleRecord:
            record.needs.add(name)
        self._push(None)
        try:
            return self._patches[1].plain(name, *arguments, **options)
        finally:
            self._pop()

    def _is_asked_for_by_project(self) -> bool:
        frame: FrameType | None = sys._getframe(2)
        while frame and module_of(frame).startswith(("importlib", "_frozen_importlib", "reloader")):
            frame = frame.f_back
        return frame is not None and module_of(frame) in self.records

    def _note_input(self, path: str, is_search: bool) -> None:
        if is_search:
            if importer := self._innermost():
                importer.inputs.add(path)
            return
        stack = self._here.stack
        if stack and type(stack[-1]) is ModuleRecord:
            stack[-1].inputs.add(path)
            return
        self.shared_inputs.add(path)
        frame: FrameType | None = sys._getframe(1)
        while frame is not None:  # any of these may keep what it has read
            if record := self.records.get(module_of(frame)):
                record.inputs.add(path)
            frame = frame.f_back

    def _adopt_imported_modules(self) -> None:
        """Add records for the project modules that were imported before the reloader was made.

        Nothing is known of what they did. So they all stay loaded until any of them changes.
        """
        adopted = []
        for name, module in list(sys.modules.items()):
            spec = vars(module).get("__spec__") if type(module) is ModuleType else None
            path = getattr(spec, "origin", None)
            # A module that is running now, such as the one that makes the reloader, has to stay.
            if name == "__main__" or getattr(spec, "_initializing", False):
                continue
            if isinstance(path, str) and path.endswith(".py") and path in self.project.roots:
                adopted.append(record := ModuleRecord(name, module, path))
                record.mark = "was imported before the reloader was made"
                self.project.inputs.note(see_file(path))
        for index, record in enumerate(adopted):
            record.needs.add(adopted[index - 1].name)
            self.records[record.name] = record


def _mark(record: ModuleRecord, escapees: list[object]) -> None:
    """Record why a module cannot be imported twice, naming one of its escaped objects."""
    names = {identity(value): name for name, value in vars(record.module).items()}
    telling = min(escapees, key=lambda it: identity(it) not in names)
    kind = type(telling)
    if kind is FunctionType or issubclass(kind, type):
        noun = "function" if kind is FunctionType else "class"
        what = f"its {noun} {telling.__qualname__}"  # type: ignore[attr-defined]
    else:
        what = f"a {kind.__module__}.{kind.__qualname__}".replace("builtins.", "")
        what += f" ({names[identity(telling)]})" if identity(telling) in names else ""
    record.mark = f"gave {what} to a library or another module that keeps it"
    record.escapees += [weakref.ref(it) for it in escapees if type(it).__weakrefoffset__]

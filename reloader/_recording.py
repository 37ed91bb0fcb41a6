"""Gathering evidence while one module's code runs.

The module runs in stretches, between the imports that it makes. Whatever changes within a stretch
is its doing. A stretch whose statements can only bind names is not examined.
"""

import functools
import gc
import inspect
import logging
import os
import sys
import weakref
from collections.abc import Callable, Sequence
from types import FunctionType, ModuleType
from typing import TYPE_CHECKING, Any

from . import _process_state as process
from ._escapes import escaped, identity, nursery, own_attributes
from ._footprint import Footprint
from ._library_log import is_standard
from ._library_state import home_of
from ._outline import Step
from ._reach import Alteration, Follower, Reach
from ._record import Imported, Read, Record, Scope

if TYPE_CHECKING:
    from ._tracker import Tracker

_END = sys.maxsize
_SET_BY_IMPORT = {"__builtins__", "__loader__", "__spec__", "__path__"}
_SCALARS = (str, bytes, int, float, type(None))


@functools.cache
def _lists_subclasses(library: str) -> bool:
    try:
        with open(sys.modules[library].__file__ or "", "rb") as file:
            return b"__subclasses__" in file.read()
    except (KeyError, AttributeError, OSError):
        return False


def _describe(thing: object) -> str:
    kind = type(thing)
    if kind is FunctionType or issubclass(kind, type):
        noun = "function" if kind is FunctionType else "class"
        return f"its {noun} {thing.__qualname__}"  # type: ignore[attr-defined]
    return f"a {kind.__module__}.{kind.__qualname__}".replace("builtins.", "")


class Recording:
    def __init__(self, tracker: "Tracker", record: Record, module: ModuleType) -> None:
        self.tracker = tracker
        self.record = record
        self.namespace = vars(module)
        # Whether this stretch has looked for a data file, as a loader of .env files does.
        self.has_sought_data = False
        self._module = module
        self._steps = list(record.outline.steps)
        self._can_write = any(step.deeds.can_write for step in self._steps)
        self._born: list[object] = []
        self._born_ids: set[int] = set()
        self._shared_reads: set[int] = set()
        self._before: process.ProcessState | None = None
        self._originals: process.ProcessState = {}
        self._ticket = 0
        self._callbacks: tuple[object, ...] = ()

    def line(self) -> int:
        frame = inspect.currentframe()
        while frame is not None:
            if frame.f_globals is self.namespace and frame.f_code.co_name == "<module>":
                return frame.f_lineno or 0
            frame = frame.f_back
        return _END

    def note_import(self, name: str) -> None:
        if name in self.tracker.records:
            self.record.imports.append(Imported(self.line(), name))

    def put_in_order(self, names: list[str]) -> None:
        """Of a statement's submodules, those that had to be loaded were noted before the rest."""
        line, wanted = self.line(), set(names)
        imports = self.record.imports
        imports[:] = [it for it in imports if it.line != line or it.name not in wanted]
        imports += [Imported(line, name) for name in names if name in self.tracker.records]

    def note_values_taken(self, module: ModuleType, names: Sequence[str]) -> None:
        """`from m import NAME` reads a plain value at once; other objects, only when used."""
        values = vars(module)
        taken = [values.get(name) for name in names]
        if plain := {
            identity(it) for it in taken if issubclass(type(it), _SCALARS) and it is not None
        }:
            self.record.reads.append(Read(self.line(), plain))

    def resume(self) -> None:
        self.has_sought_data = False
        if any(step.deeds.can_write for step in reversed(self._steps)):
            self._before = self.tracker.known_state = (
                self.tracker.known_state or process.whole_state(self.tracker.seeds_random)
            )
        if self._steps:
            self._callbacks = self.tracker.callbacks()
            self._ticket = nursery.sweep()

    def pause(self) -> None:
        if self._steps:
            self._carefully(self._examine_so_far)

    def finish(self) -> None:
        self._carefully(self._conclude)

    def _carefully(self, examine: Callable[[], None]) -> None:
        """The objects that we look into can be of any kind. None may make the import fail."""
        try:
            examine()
        except Exception as error:
            self.record.mark(Scope.UNKNOWN, f"could not be examined ({error!r})")
            self.record.writes.add(None)
            self.record.is_used = True

    def _examine_so_far(self) -> None:
        self._examine(self.line())

    def _examine(self, line: int) -> None:
        steps = []
        while self._steps and self._steps[0].first_line <= line:
            steps.append(self._steps[0])
            if self._steps[0].last_line >= line:
                break  # it is still running, so the next stretch has a part of it too
            del self._steps[0]
        if not steps:
            return
        born = nursery.born(self._ticket)
        can_write = any(step.deeds.can_write for step in steps)
        if born is None and can_write:
            self.record.mark(Scope.UNKNOWN, "was imported while the garbage collector was busy")
        self._born += born or ()
        self._born_ids.update(map(identity, born or ()))
        reaches = [self._follow(step) for step in steps]
        if can_write:
            self._compare_process()
        if can_write and self.tracker.will_unload:
            self._compare_libraries(reaches)
            self._compare_footprints()
            self._claim_callbacks()
        for reach in reaches:
            for alteration in reach.alterations:
                self._judge(alteration)

    def _conclude(self) -> None:
        self._examine(_END)
        record, tracker = self.record, self.tracker
        for what in self._originals:
            record.mark(Scope.PROCESS, f"changed {what}")
            record.writes.add(None)
        self._originals.clear()
        if self._can_write and tracker.will_unload:
            self._find_subclasses()
            if record.marks and tracker.can_replace:
                record.writes |= self._shared_reads  # one mark is reason enough
            else:
                self._find_escapes()
        record.size = len(self._born)
        self._born.clear()
        if not record.has_failed:
            own = [
                value
                for name, value in self.namespace.items()
                if not issubclass(type(value), _SCALARS) and not self._is_foreign(value, name)
            ]
            tracker.owners.update(dict.fromkeys(map(identity, own), record.name))
            if not tracker.will_unload:
                return
            foreign = set(map(identity, self.namespace.values())).difference(map(identity, own))
            record.footprint = Footprint(self._module, foreign, tracker.is_project)

    def _is_foreign(self, thing: object, name: str | None = None) -> bool:
        if name in _SET_BY_IMPORT:
            return True
        key, kind = identity(thing), type(thing)
        if key in self._born_ids:
            return issubclass(kind, logging.Logger)
        if self.tracker.owners.get(key, self.record.name) != self.record.name:
            return True
        if type(thing) is FunctionType:
            return thing.__globals__ is not self.namespace
        if issubclass(kind, type):
            return vars(thing).get("__module__") != self.record.name
        # What a stretch makes is only collected when the stretch names something.
        return name in self.record.outline.imported_names or (
            gc.is_tracked(thing) and not issubclass(kind, list | dict | set | tuple)
        )

    def _is_born(self, thing: object) -> bool:
        return identity(thing) in self._born_ids

    def _compare_process(self) -> None:
        assert self._before is not None
        after = self.tracker.known_state = process.whole_state(self.tracker.seeds_random)
        for what in process.differences(self._before, after):
            # A library's function may change something, import a module, and change it back.
            if process.is_unchanged(
                self._originals.setdefault(what, self._before[what]), after[what]
            ):
                del self._originals[what]
            if what == process.ENVIRONMENT:
                self.has_sought_data = True
                self.tracker.libraries.environment.update(
                    process.environment_changes(self._before, after)
                )
            elif what not in process.UNSEEN_BY_IMPORTS:
                self.tracker.libraries.disturb()

    def _compare_libraries(self, reaches: list[Reach]) -> None:
        """Only those that the stretch names. The host compares the rest when the load ends."""
        things = [thing for reach in reaches for thing in reach.read_objects]
        kinds: list[Any] = [it if issubclass(type(it), type) else type(it) for it in things]
        bases = {identity(base): base for kind in kinds for base in kind.__mro__}
        packages = {home_of(it).partition(".")[0] for it in (*things, *bases.values())}
        homes = self.tracker.library_state.homes()
        libraries = [home for home in homes if home.partition(".")[0] in packages]
        for library, name in self.tracker.library_state.changes(libraries):
            self.record.mark(Scope.PROCESS, f"changed {library.__name__}.{name}")
            self.record.writes.add(None)

    def _compare_footprints(self) -> None:
        for other in self.tracker.needed_by(self.record):
            if other.footprint and other.module and (names := other.footprint.changes()):
                self.record.mark(Scope.PROJECT, f"changed {other.name}.{min(names)}")
                values = vars(other.module)
                self.record.writes |= {identity(values.get(name)) for name in names}
                self.record.writes |= {identity(other.module), *self._shared_reads}
                other.footprint.take()

    def _claim_callbacks(self) -> None:
        known = set(map(identity, self._callbacks))
        if added := [it for it in self.tracker.callbacks() if identity(it) not in known]:
            self.record.callbacks += added
            # They go when the module goes, so they are no mark. But their order can matter.
            self.record.writes.update(map(identity, self.tracker.registries))

    def _follow(self, step: Step) -> Reach:
        follower = Follower(self.tracker.outline_of)
        follower.follow(step.deeds, self.namespace, self.record.outline)
        reach = follower.reach
        self.record.needs |= reach.modules - {self.record.name}
        if prefixes := tuple(reach.packages):
            records = self.tracker.records.values()
            self.record.needs.update(
                it.name for it in records if it.footprint and it.name.startswith(prefixes)
            )
        self.record.reads.append(Read(step.first_line, reach.reads))
        self._shared_reads.update(
            identity(it)
            for it in reach.read_objects
            if type(it) is not FunctionType and identity(it) in self.tracker.owners
        )
        # Looking into an instance can give it a dict, which then holds what the instance held.
        for attributes in map(own_attributes, filter(self._is_born, reach.read_objects)):
            if attributes is not None and not self._is_born(attributes):
                self._born.append(attributes)
                self._born_ids.add(identity(attributes))
        return reach

    def _judge(self, alteration: Alteration) -> None:
        altered = alteration.path[-1]
        if self.tracker.is_registry(altered):
            return
        is_logger = issubclass(type(altered), logging.Logger)
        if not is_logger and (
            self._is_born(altered) or not (alteration.is_imported or self._is_foreign(altered))
        ):
            return
        in_project = any(map(self.tracker.owns, alteration.path))
        self.record.mark(Scope.PROJECT if in_project else Scope.PROCESS, alteration.deed)
        self.record.writes.update(map(identity, alteration.path))
        if in_project or is_logger or altered is os.environ:
            return
        # What the standard library's calls do shows in the state of the process.
        is_harmless = is_standard(home_of(alteration.path[0])) or self.has_sought_data
        if alteration.is_store or not is_harmless:
            self.tracker.libraries.disturb()

    def _find_subclasses(self) -> None:
        tracker = self.tracker
        classes: list[Any] = [it for it in self._born if issubclass(type(it), type)]
        for cls in classes:
            for base in type.__dict__["__mro__"].__get__(cls)[1:-1]:
                home = vars(base).get("__module__", "builtins")
                if self._is_born(base):
                    continue
                if tracker.is_project(home):
                    self.record.extends.add(home)
                    self.record.writes.add(identity(base))
                elif tracker.lists_subclasses or _lists_subclasses(home):
                    text = f"left {cls.__name__} among the subclasses of {cls.__base__.__name__}"
                    self.record.mark(Scope.UNKNOWN, text)
                    self.record.writes.add(identity(base))
                    self.record.escapees.append(weakref.ref(cls))

    def _find_escapes(self) -> None:
        self._before, self._callbacks = None, ()
        holders = [self.namespace, self.record.callbacks, *self.tracker.callback_holders()]
        # In a cycle of imports, the other modules hold what they took from this one.
        holders += [
            vars(other.module)
            for other in self.tracker.loaded_since(self.record)
            if other.module and self.record.name in other.needs
        ]
        if escapees := escaped(self._born, self._born_ids, holders):
            named = {identity(value): name for name, value in self.namespace.items()}
            telling = min(escapees, key=lambda it: (identity(it) not in named, _is_plain(it)))
            name = f" ({named[identity(telling)]})" if identity(telling) in named else ""
            described = _describe(telling)
            text = f"left {described}{'' if 'its ' in described else name} held outside itself"
            self.record.mark(Scope.UNKNOWN, text)
            self.record.writes |= self._shared_reads
            self.record.escapees += [
                weakref.ref(it) for it in escapees if type(it).__weakrefoffset__
            ]


def _is_plain(thing: object) -> bool:
    return type(thing).__module__ == "builtins" and not callable(thing)

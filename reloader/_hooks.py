"""The hooks into the import system, which are installed once for the process."""

import builtins
import contextlib
import gc
import importlib.machinery
import importlib.util
import itertools
import sys
import weakref
from collections.abc import Callable, Mapping, Sequence
from types import CodeType, FrameType, ModuleType, TracebackType
from typing import TYPE_CHECKING, Any

from . import _file_hooks
from . import _process_state as process
from ._escapes import caches, nursery
from ._importing import (
    OUR_WORK,
    Noting,
    Search,
    here,
    is_in_library,
    is_inside_library,
    live_trackers,
    nearest_recording,
    pushed,
    trackers,
)
from ._library_state import homes_of
from ._record import Record, Scope
from ._recording import Recording
from ._source import Compiled, compile_file, discard_stale_bytecode

if TYPE_CHECKING:
    from ._tracker import Tracker

_bootstrap: Any = sys.modules["_frozen_importlib"]
_plain_import = builtins.__import__
_plain_find_and_load = _bootstrap._find_and_load


_is_installed = False


def attach(tracker: "Tracker") -> None:
    global _is_installed
    trackers.insert(0, weakref.ref(tracker, lambda gone: trackers.remove(gone)))
    if _Finder in sys.meta_path:
        sys.meta_path.remove(_Finder)
    sys.meta_path.insert(0, _Finder)
    if not _is_installed:
        _is_installed = True
        builtins.__import__ = _import
        # Every import that is not yet in sys.modules goes through this, as does import_module.
        _bootstrap._find_and_load = _find_and_load
        _file_hooks.install()
        find_caches()


def find_caches() -> None:
    """Look through the libraries that are imported. A forked process inherits what was found."""
    caches.find_functions(gc.get_objects())
    caches.find_tables()


def _record_of(namespace: Mapping[str, object] | None) -> tuple["Tracker", Record] | None:
    if namespace and (loader := namespace.get("__loader__")) and type(loader) is _Loader:
        return loader.owner()
    return None


def execute(tracker: "Tracker", record: Record, module: ModuleType, code: CodeType) -> None:
    recording = Recording(tracker, record, module)
    with nursery.reserved(), pushed(recording):
        with Noting():
            recording.resume()
        try:
            exec(code, vars(module))
        except BaseException:
            record.has_failed = True
            raise
        finally:
            with Noting():
                recording.finish()


class _Loader(importlib.machinery.SourceFileLoader):
    def __init__(self, name: str, path: str, tracker: "Tracker") -> None:
        super().__init__(name, path)
        self._tracker = weakref.ref(tracker)

    def owner(self) -> tuple["Tracker", Record] | None:
        tracker = self._tracker()
        record = tracker.records.get(self.name) if tracker else None
        return (tracker, record) if tracker and record else None

    def get_code(self, fullname: str) -> CodeType:
        return compile_file(self.path).code

    def exec_module(self, module: ModuleType) -> None:
        tracker = self._tracker()
        if tracker is None:
            return super().exec_module(module)
        if nearest_recording() is None:
            tracker.note_use()
        record = tracker.add(self.name, module, self.path)
        try:
            with pushed(OUR_WORK), Noting():
                compiled = self._compile(tracker, record)
            execute(tracker, record, module, compiled.code)
        except Exception as error:
            record.has_failed = True
            if record.is_late and tracker.on_late_failure is not None:
                tracker.on_late_failure(error)
            raise
        return None

    def _compile(self, tracker: "Tracker", record: Record) -> Compiled:
        seen = tracker.files.note_source(record, self.path)
        discard_stale_bytecode(self.path)
        compiled = compile_file(self.path, seen)
        tracker.outline(record, compiled.outline)
        return compiled


class _Finder:
    @classmethod
    def find_spec(
        cls, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> importlib.machinery.ModuleSpec | None:
        if here.is_noting:
            return None
        with Noting():
            specs = (
                finder.find_spec(name, path, target)
                for finder in list(sys.meta_path)
                if finder is not cls and hasattr(finder, "find_spec")
            )
            spec = next(filter(None, specs), None)
            if spec is not None:
                cls._claim(spec)
            else:
                cls._note_miss(name)
            return spec

    @staticmethod
    def _note_miss(name: str) -> None:
        """Libraries look for modules that the project may come to have, such as `models`."""
        top = here.stack[-1] if here.stack else None
        if not (isinstance(top, Search) and top.name == name and top.is_direct):
            importer = None if is_inside_library() else nearest_recording()
            for tracker in live_trackers():
                if importer and importer.tracker is tracker:
                    tracker.files.watch_search(importer.record.inputs, name)
                elif tracker.is_serving:
                    tracker.files.watch_search(tracker.files.process_inputs, name)

    @staticmethod
    def _claim(spec: importlib.machinery.ModuleSpec) -> None:
        top = here.stack[-1] if here.stack else None
        search = top if isinstance(top, Search) and top.name == spec.name else None
        is_source = type(spec.loader) is importlib.machinery.SourceFileLoader
        for tracker in live_trackers():
            if spec.origin and spec.origin in tracker.roots and is_inside_library():
                tracker.libraries.disturb()  # a template has no project for the library to find
            if spec.origin is None:
                folders = spec.submodule_search_locations or ()
                if any(map(tracker.roots.has_folder, folders)):
                    if search:
                        tracker.add(spec.name, None, None)
                    return
            elif is_source and spec.origin in tracker.roots:
                spec.loader = _Loader(spec.name, spec.origin, tracker)
                return
        if search and not search.is_library:
            search.is_library = True
            if search.importer:
                log = search.importer.tracker.libraries
                search.library = log.begin(spec.name, search.is_direct)
                search.before = process.whole_state() if search.library else None


def _caller() -> FrameType | None:
    """The frame that asked for an import."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and (
        frame.f_globals is globals()
        or str(frame.f_globals.get("__name__")).startswith(("importlib", "_frozen_importlib"))
    ):
        frame = frame.f_back
    return frame


def _hide_frames(error: BaseException) -> None:
    """Python leaves importlib's frames out of a traceback, but not with ours between them."""
    kept: list[TracebackType] = []
    entry = error.__traceback__
    while entry is not None:
        if entry.tb_frame.f_globals.get("__package__") not in (__package__, "importlib"):
            kept.append(entry)
        entry = entry.tb_next
    for entry, following in itertools.zip_longest(kept, kept[1:]):
        entry.tb_next = following
    error.__traceback__ = kept[0] if kept else None


def _find_and_load(name: str, import_: Callable[..., object], **options: Any) -> Any:
    try:
        return _find_load_and_note(name, import_, options)
    except BaseException as error:
        _hide_frames(error)
        raise


def _find_load_and_note(name: str, import_: Callable[..., object], options: dict[str, Any]) -> Any:
    if not trackers or here.is_noting:
        return _plain_find_and_load(name, import_, **options)
    if is_in_library():
        module = _plain_find_and_load(name, import_, **options)
        if (importer := nearest_recording()) and importer.tracker.is_project(name):
            importer.record.needs.add(name)
            _note_held_by_library(importer.tracker, name)
        return module
    caller = _caller()
    asker = _record_of(caller.f_globals if caller else None)
    importer = nearest_recording()
    if importer:
        _confirm_preloaded(importer, [name])
    try:
        if name in sys.modules:
            return _plain_find_and_load(name, import_, **options)
        return _search(Search(name, importer, asker is not None), import_, options)
    finally:
        _note_request(asker, importer, name)
        if asker is None and not (importer and importer.record.path is None):
            for tracker in live_trackers():
                if tracker.is_serving:
                    _note_held_by_library(tracker, name)


def _confirm_preloaded(importer: Recording, names: list[str]) -> None:
    log = importer.tracker.libraries
    if any(map(log.is_unconfirmed, names)):
        with pushed(OUR_WORK):  # which examines the stretch so far, as a real import would
            for name in names:
                log.asked_for(name)


def _note_held_by_library(tracker: "Tracker", name: str) -> None:
    if record := tracker.records.get(name):
        record.mark(Scope.UNKNOWN, "was imported by a library, which may hold on to it")
        if record.module:
            record.escapees.append(weakref.ref(record.module))


def _search(search: Search, import_: Callable[..., object], options: dict[str, Any]) -> Any:
    with contextlib.ExitStack() as scope:
        if not here.stack:
            for tracker in live_trackers():
                scope.enter_context(tracker.importing_late())
        scope.enter_context(pushed(search))
        module = _plain_find_and_load(search.name, import_, **options)
        if search.is_library:
            with Noting():
                _finish_library(search)
        return module


def _finish_library(search: Search) -> None:
    if search.importer is None:
        return
    caches.find_functions(gc.get_objects(0), search.importer.tracker.records)
    if search.library and search.before:
        log = search.importer.tracker.libraries
        changed = process.differences(search.before, process.whole_state())
        # A fork has none of its parent's threads, and shares its parent's files.
        if process.THREADS in changed or process.FILES in changed:
            log.disturb()
        log.end(search.library)


def _note_request(
    asker: tuple["Tracker", Record] | None, importer: Recording | None, name: str
) -> None:
    with Noting():
        if asker:
            asker[0].note_import(asker[1], name)
        if importer:
            if asker is None or asker[1] is not importer.record:
                importer.tracker.note_import(importer.record, name, is_direct=asker is not None)
            importer.note_import(name)


def _import(
    name: str,
    globals: Mapping[str, object] | None = None,
    locals: Mapping[str, object] | None = None,
    fromlist: Sequence[str] | None = (),
    level: int = 0,
) -> ModuleType:
    try:
        # Libraries' functions run import statements by the thousand, so those do the least.
        stack = here.stack
        importer = stack[-1] if stack else None
        if type(importer) is not Recording:
            return _plain_import(name, globals, locals, fromlist, level)
        is_project = globals and type(globals.get("__loader__")) is _Loader
        asker = _record_of(globals) if is_project and not here.is_noting else None
        if asker or importer.tracker.libraries.is_in_question:
            names = _names(name, globals, fromlist, level)
            _confirm_preloaded(importer, names)
        module = _plain_import(name, globals, locals, fromlist, level)
        if asker:
            _note_statement(asker, importer, names[0], fromlist or ())
        return module
    except BaseException as error:
        _hide_frames(error)
        raise


def _names(
    name: str, globals: Mapping[str, object] | None, fromlist: Sequence[str] | None, level: int
) -> list[str]:
    """The module that an import statement names, and those that its items may be."""
    if level:
        with contextlib.suppress(ImportError, TypeError, AttributeError):
            package: Any = globals.get("__package__") if globals else None
            name = importlib.util.resolve_name("." * level + name, package)
    return [name, *(f"{name}.{item}" for item in fromlist or ())]


def _note_statement(
    asker: tuple["Tracker", Record], importer: Recording, name: str, items: Sequence[str]
) -> None:
    tracker, record = asker
    module = sys.modules.get(name)
    _note_request(asker, importer, name)
    if module is None or not issubclass(type(module), ModuleType):
        return
    if "*" in items:
        exported = vars(module).get("__all__")
        items = list(exported if isinstance(exported, list | tuple) else vars(module))
    submodules = [it for it in (f"{name}.{item}" for item in items) if it in sys.modules]
    for submodule in submodules:
        _note_request(asker, importer, submodule)
    if len(submodules) > 1:
        importer.put_in_order(submodules)
    importer.note_values_taken(module, items)
    if tracker.will_unload and not tracker.is_project(name):
        homes = homes_of(module, items or record.outline.attribute_names)
        if not tracker.library_state.is_watching(homes):
            with pushed(OUR_WORK):
                tracker.library_state.watch(homes)

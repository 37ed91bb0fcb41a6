"""The hooks into the import system and the file functions, which tell trackers what happens.

They are installed once for the process. Each thread has a stack of what it is importing:
a Recording for a project module, a _Search while a module is being looked for, and an _Aside
while a library's import, or anything else that is not the project's doing, runs.
"""

import builtins
import contextlib
import gc
import importlib.machinery
import importlib.util
import os
import sys
import threading
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from types import CodeType, FrameType, ModuleType
from typing import TYPE_CHECKING, Any

from . import _process_state as process
from ._children import note_thread_start
from ._escapes import caches, nursery
from ._library_log import Library
from ._library_state import homes_of
from ._record import Record, Scope
from ._recording import Recording
from ._source import Compiled, compile_file, discard_stale_bytecode

if TYPE_CHECKING:
    from ._tracker import Tracker

_bootstrap: Any = sys.modules["_frozen_importlib"]
_plain_import = builtins.__import__
_plain_find_and_load = _bootstrap._find_and_load
_plain_stat = os.stat


@dataclass
class _Search:
    name: str
    # The recording whose code asked for the module, directly or through a library's function.
    importer: Recording | None
    is_direct: bool
    # Set once the module has turned out to be a library.
    is_library: bool = False
    library: Library | None = None
    before: process.ProcessState | None = None


class _Aside:
    pass


_OUR_WORK = _Aside()


class _Threads(threading.local):
    def __init__(self) -> None:
        self.stack: list[Recording | _Search | _Aside] = []
        self.is_noting = False


_here = _Threads()
_trackers: list[weakref.ref["Tracker"]] = []
_is_installed = False


def attach(tracker: "Tracker") -> None:
    global _is_installed
    _trackers.insert(0, weakref.ref(tracker, lambda gone: _trackers.remove(gone)))
    if _Finder in sys.meta_path:
        sys.meta_path.remove(_Finder)
    sys.meta_path.insert(0, _Finder)
    if not _is_installed:
        _is_installed = True
        builtins.__import__ = _import
        # Every import that is not yet in sys.modules goes through this, as does import_module.
        _bootstrap._find_and_load = _find_and_load
        sys.addaudithook(_audit)
        find_caches()


def find_caches() -> None:
    """Look through the libraries that are imported. A forked process inherits what was found."""
    caches.find_functions(gc.get_objects())
    caches.find_tables()


def _live_trackers() -> list["Tracker"]:
    return [tracker for reference in list(_trackers) if (tracker := reference())]


def _record_of(namespace: Mapping[str, object] | None) -> tuple["Tracker", Record] | None:
    if namespace and (loader := namespace.get("__loader__")) and type(loader) is _Loader:
        return loader.owner()
    return None


def _recording() -> Recording | None:
    top = _here.stack[-1] if _here.stack else None
    return top if isinstance(top, Recording) else None


def _nearest_recording() -> Recording | None:
    return next((it for it in reversed(_here.stack) if isinstance(it, Recording)), None)


def is_importing_or_aside() -> bool:
    return bool(_here.stack)


def _is_in_library() -> bool:
    top = _here.stack[-1] if _here.stack else None
    return isinstance(top, _Aside) or (isinstance(top, _Search) and top.is_library)


@contextlib.contextmanager
def _pushed(entry: Recording | _Search | _Aside) -> Iterator[None]:
    interrupted = _recording()
    if interrupted:
        with _Noting():
            interrupted.pause()
    _here.stack.append(entry)
    _watch_stat()
    try:
        yield
    finally:
        _here.stack.pop()
        _watch_stat()
        is_foreign = isinstance(entry, _Aside) or (isinstance(entry, _Search) and entry.is_library)
        with _Noting():
            if is_foreign and entry is not _OUR_WORK and (importer := _nearest_recording()):
                importer.tracker.forgive_libraries()
            if interrupted:
                interrupted.resume()


def aside() -> contextlib.AbstractContextManager[None]:
    """What is done inside is not held against the module that is being imported."""
    return _pushed(_Aside())


class _Noting:
    """Our own looks at files are not the project's."""

    def __enter__(self) -> None:
        self._was_noting, _here.is_noting = _here.is_noting, True

    def __exit__(self, *_: object) -> None:
        _here.is_noting = self._was_noting


def execute(tracker: "Tracker", record: Record, module: ModuleType, code: CodeType) -> None:
    recording = Recording(tracker, record, module)
    with nursery.reserved(), _pushed(recording):
        with _Noting():
            recording.resume()
        try:
            exec(code, vars(module))
        except BaseException:
            record.has_failed = True
            raise
        finally:
            with _Noting():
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
        if importer := _nearest_recording():
            if _is_inside_library():
                importer.tracker.libraries.disturb()
        else:
            tracker.note_use()
        record = tracker.add(self.name, module, self.path)
        with _pushed(_OUR_WORK), _Noting():
            compiled = self._compile(tracker, record)
        execute(tracker, record, module, compiled.code)
        return None

    def _compile(self, tracker: "Tracker", record: Record) -> Compiled:
        tracker.saw_file(record, self.path)
        discard_stale_bytecode(self.path)
        try:
            compiled = compile_file(self.path)
        except BaseException:
            record.has_failed = True
            raise
        tracker.outline(record, compiled.outline)
        return compiled


def _is_inside_library() -> bool:
    for entry in reversed(_here.stack):
        if isinstance(entry, Recording):
            break
        if isinstance(entry, _Search) and entry.is_library:
            return True
    return False


class _Finder:
    @classmethod
    def find_spec(
        cls, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> importlib.machinery.ModuleSpec | None:
        if _here.is_noting:
            return None
        with _Noting():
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
        top = _here.stack[-1] if _here.stack else None
        if not (isinstance(top, _Search) and top.name == name and top.is_direct):
            importer = None if _is_inside_library() else _nearest_recording()
            for tracker in _live_trackers():
                if importer and importer.tracker is tracker:
                    tracker.watch_search(importer.record.inputs, name)
                elif tracker.is_serving:
                    tracker.watch_search(tracker.process_inputs, name)

    @staticmethod
    def _claim(spec: importlib.machinery.ModuleSpec) -> None:
        top = _here.stack[-1] if _here.stack else None
        search = top if isinstance(top, _Search) and top.name == spec.name else None
        is_source = type(spec.loader) is importlib.machinery.SourceFileLoader
        for tracker in _live_trackers():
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


def _find_and_load(name: str, import_: Callable[..., object], **options: Any) -> Any:
    if not _trackers or _here.is_noting:
        return _plain_find_and_load(name, import_, **options)
    if _is_in_library():
        module = _plain_find_and_load(name, import_, **options)
        if (importer := _nearest_recording()) and importer.tracker.is_project(name):
            importer.record.needs.add(name)
            _note_held_by_library(importer.tracker, name)
        return module
    caller = _caller()
    asker = _record_of(caller.f_globals if caller else None)
    importer = _nearest_recording()
    if importer:
        _confirm_preloaded(importer, [name])
    try:
        if name in sys.modules:
            return _plain_find_and_load(name, import_, **options)
        return _search(_Search(name, importer, asker is not None), import_, options)
    finally:
        _note_request(asker, importer, name)
        if asker is None and not (importer and importer.record.path is None):
            for tracker in _live_trackers():
                if tracker.is_serving:
                    _note_held_by_library(tracker, name)


def _confirm_preloaded(importer: Recording, names: list[str]) -> None:
    log = importer.tracker.libraries
    if any(map(log.is_unconfirmed, names)):
        with _pushed(_OUR_WORK):  # which examines the stretch so far, as a real import would
            for name in names:
                log.asked_for(name)


def _note_held_by_library(tracker: "Tracker", name: str) -> None:
    if record := tracker.records.get(name):
        record.mark(Scope.UNKNOWN, "was imported by a library, which may hold on to it")
        if record.module:
            record.escapees.append(weakref.ref(record.module))


def _search(search: _Search, import_: Callable[..., object], options: dict[str, Any]) -> Any:
    with contextlib.ExitStack() as scope:
        if not _here.stack:
            for tracker in _live_trackers():
                scope.enter_context(tracker.importing_late())
        scope.enter_context(_pushed(search))
        module = _plain_find_and_load(search.name, import_, **options)
        if search.is_library:
            with _Noting():
                _finish_library(search)
        return module


def _finish_library(search: _Search) -> None:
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
    with _Noting():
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
    # Libraries' functions run import statements by the thousand, so this comes first.
    if not (globals and type(globals.get("__loader__")) is _Loader):
        importer = _recording()
        if importer and importer.tracker.libraries.is_in_question:
            _confirm_preloaded(importer, _names(name, globals, fromlist, level))
        return _plain_import(name, globals, locals, fromlist, level)
    importer = None if _here.is_noting else _recording()
    asker = _record_of(globals)
    if importer is None or asker is None:
        return _plain_import(name, globals, locals, fromlist, level)

    names = _names(name, globals, fromlist, level)
    _confirm_preloaded(importer, names)
    module = _plain_import(name, globals, locals, fromlist, level)
    _note_statement(asker, importer, names[0], fromlist or ())
    return module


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
    if not tracker.is_project(name):
        homes = homes_of(module, items or record.outline.attribute_names)
        if not tracker.library_state.is_watching(homes):
            with _pushed(_OUR_WORK):
                tracker.library_state.watch(homes)
        record.calls_into |= homes


_WRITE_FLAGS = os.O_WRONLY | os.O_RDWR
_FILE_EVENTS = frozenset({"open", "os.listdir", "os.scandir"})
_THREAD_EVENTS = frozenset({"_thread.start_new_thread", "_thread.start_joinable_thread"})


def _audit(event: str, arguments: tuple[Any, ...]) -> None:
    if event in _FILE_EVENTS and _trackers and not _here.is_noting:
        is_write = event == "open" and bool(arguments[2] & _WRITE_FLAGS)
        _note_path(arguments[0] or ".", "written" if is_write else event)
    elif event in _THREAD_EVENTS:
        note_thread_start(arguments[0])


def _stat(path: Any, *arguments: Any, **options: Any) -> os.stat_result:
    if _recording() and not _here.is_noting and options.get("dir_fd") is None:
        _note_path(path, "sought")
    return _plain_stat(path, *arguments, **options)


def _watch_stat() -> None:
    """A search for a file that is not there raises no audit event, so os.stat is wrapped. Only
    while project code runs: libraries test the real function's identity as they are imported."""
    if os.stat is _stat or os.stat is _plain_stat:
        os.stat = _stat if _recording() else _plain_stat


def _note_path(path: object, how: str) -> None:
    if not isinstance(path, str | bytes | os.PathLike):
        return
    with _Noting(), contextlib.suppress(OSError, ValueError):
        full_path = os.path.abspath(os.fsdecode(path))
        if how == "open" and full_path.endswith(".pyc"):
            # Only a module that is loaded by its path, past our finder, looks for bytecode.
            full_path, how = importlib.util.source_from_cache(full_path), "loaded"
        importer = _nearest_recording()
        for tracker in _live_trackers():
            is_listing = how in ("os.listdir", "os.scandir")
            if tracker.roots.has_folder(full_path) if is_listing else full_path in tracker.roots:
                if how == "loaded":
                    discard_stale_bytecode(full_path)
                record = importer.record if importer and importer.tracker is tracker else None
                if tracker.note_path(record, full_path, how) and importer:
                    importer.has_sought_data = True
                    if _is_inside_library():
                        tracker.libraries.disturb()
                        tracker.process_inputs.add(full_path)

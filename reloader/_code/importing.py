"""Running the project's modules, and telling listeners of every module that runs.

The hook is in the base class of loaders, and not a finder: so a project module stays one whichever
import hook has found it, and also when it is loaded by its path.
"""

import os
import sys
import weakref
from collections.abc import Callable
from dataclasses import dataclass, field
from types import CodeType, FrameType, ModuleType
from typing import Any

from .._cpython import FIND_AND_LOAD, bootstrap, call_with_frames_removed
from .._files.roots import Roots
from .._files.states import FileSeen, content_of, see_file
from .._hooks import part_of_importlib
from .._registry import MonkeyPatch
from .compiling import Loader, compile_in_steps, compile_whole, outside_an_import


@dataclass(eq=False)
class Source:
    """One execution of a project file: its compiled steps, and how far they have run."""

    name: str
    loader: Loader
    namespace: dict[str, Any]
    seen: FileSeen
    # The whole module, or each of its top-level statements. Empty if it did not compile.
    steps: list[CodeType] = field(default_factory=list)
    # What they were compiled from, if the importer `keeps_text` and no save came in between.
    text: bytes | None = None
    is_stepped: bool = False
    started: int = 0
    is_running: bool = True
    is_in_a_step: bool = False

    def compile(self) -> list[CodeType] | None:
        """Compile the file's current text into steps, or return None if that is not possible."""
        with outside_an_import(self.loader):
            if self.is_stepped:
                return compile_in_steps(self.loader, self.name)
            return [compile_whole(self.loader, self.name)]


class _Superseded(BaseException):
    """Ends a module's old code in one of its import statements. `restarting.py` says when."""


class Listener:
    """Base class for objects that an `Importer` notifies as modules are imported."""

    def before_import(self, name: str) -> None:
        """Called before an import, while `import_patch` is open. The module may be loaded."""

    def after_import(self, name: str, module: object) -> None:
        """Called after an import. `module` is None if the import has failed."""

    def before_module(self, module: ModuleType, path: str, is_project: bool) -> None:
        """Called before a module runs, and before its file is read."""

    def before_reading(self, source: Source) -> None: ...

    def before_step(self, source: Source) -> None:
        """Called before each step of a project module. It may replace the remaining steps."""

    def after_module(
        self, module: ModuleType, is_project: bool, error: BaseException | None
    ) -> None: ...


class Importer:
    """Runs the modules under `roots`, until it is closed or dies."""

    def __init__(self, roots: Roots) -> None:
        self.roots = roots
        self.listeners: list[Listener] = []
        self.sources: dict[str, list[Source]] = {}
        # Says, given a module's name and path, whether to run it one statement at a time.
        self.runs_in_steps: Callable[[str, str], bool] = lambda name, path: False
        self.keeps_text = False
        self._interrupted: list[FrameType] = []
        self.import_patch = MonkeyPatch(bootstrap, FIND_AND_LOAD, self._find_and_load)
        _importers.insert(0, reference := weakref.ref(self))
        _exec_module_patch.open()
        self.close = weakref.finalize(self, _remove, reference)

    def forget(self, module: ModuleType, path: str) -> None:
        others = [it for it in self.sources.pop(path, ()) if it.namespace is not vars(module)]
        if others:
            self.sources[path] = others

    def interrupt(self, frame: FrameType) -> None:
        """Have the module that waits for this import run its latest step anew afterwards."""
        if frame not in self._interrupted:
            self._interrupted.append(frame)

    @part_of_importlib
    def _find_and_load(self, name: str, *arguments: Any, **options: Any) -> Any:
        listeners = tuple(self.listeners) if self.import_patch.users else ()
        for listener in listeners:
            listener.before_import(name)
        module = None
        try:
            module = self.import_patch.plain(name, *arguments, **options)
        finally:
            for listener in listeners:
                listener.after_import(name, module)
            if is_interrupted := self._interrupted and sys._getframe() in self._interrupted:
                self._interrupted.remove(sys._getframe())
        if is_interrupted:
            raise _Superseded
        return module

    def _read(self, loader: Loader, module: ModuleType, path: str) -> Source:
        source = Source(module.__name__, loader, vars(module), see_file(path))
        self.sources.setdefault(path, []).append(source)
        for listener in self.listeners:
            listener.before_reading(source)
        return source

    def _compile(self, source: Source) -> None:
        steps = None
        if self.runs_in_steps(source.name, source.seen.path):
            steps = compile_in_steps(source.loader, source.name)
        source.is_stepped = steps is not None
        source.steps = [compile_whole(source.loader, source.name)] if steps is None else steps
        if self.keeps_text:
            source.text = content_of(source.seen)


def is_import_frame(frame: FrameType) -> bool:
    return frame.f_code is Importer._find_and_load.__code__


_importers: list[weakref.ref[Importer]] = []


def _remove(importer: weakref.ref[Importer]) -> None:
    _importers.remove(importer)
    _exec_module_patch.close()


@part_of_importlib
def _exec_module(loader: Loader, module: ModuleType) -> None:
    path = loader.path if loader.path.startswith(os.sep) else os.path.abspath(loader.path)
    owner, listeners = None, []
    for reference in tuple(_importers):
        if importer := reference():
            if path in importer.roots:
                owner, listeners = importer, list(importer.listeners)
                break
            listeners += importer.listeners
    # Create this iterator before the module runs. `AllocationTracker` would attribute an object
    # that this frame creates later to the module.
    last_first = reversed(listeners)
    for listener in listeners:
        listener.before_module(module, path, owner is not None)
    source = failure = None
    try:
        if owner is None:
            call_with_frames_removed(exec, loader.get_code(module.__name__), vars(module))
            return
        source = owner._read(loader, module, path)
        owner._compile(source)
        while source.started < len(source.steps):
            for listener in listeners:
                listener.before_step(source)
            if source.started < len(source.steps):
                source.started += 1
                source.is_in_a_step = True
                try:
                    call_with_frames_removed(
                        exec, source.steps[source.started - 1], source.namespace
                    )
                except _Superseded:
                    source.started -= 1
                source.is_in_a_step = False
    except BaseException as error:
        failure = error
        raise
    finally:
        if source is not None:
            source.is_running = source.is_in_a_step = False
        for listener in last_first:
            listener.after_module(module, owner is not None, failure)
        del failure  # its traceback has this frame


_exec_module_patch = MonkeyPatch(Loader, "exec_module", _exec_module)

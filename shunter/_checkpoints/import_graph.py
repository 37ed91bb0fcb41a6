"""Which modules a load has imported, how long each took, and what ties a library to the project."""

import builtins
import collections
import contextlib
import os
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from types import FrameType, ModuleType
from typing import Any

from .._libraries import reloader_internals

_ANY_VARIABLE = "="  # no variable can have this name


@dataclass(eq=False)
class ImportNode:
    """One imported module, and its links to the others."""

    name: str
    # The module whose import asked for it first. None for one that was imported ahead.
    importer: "ImportNode | None"
    # The number of checkpoints that came before its import.
    position: int
    # The file, if it is a module of the project.
    path: str | None = None
    has_loaded: bool = False
    # Whether it, or a module that it imported first, is the project's.
    runs_project: bool = False
    # Its place in the order of imports, and the modules that it was the first to import.
    number: int = 0
    imported: list["ImportNode"] = field(default_factory=list)
    needs: set[str] = field(default_factory=set)
    writes: set[str] = field(default_factory=set)

    @property
    def package(self) -> str:
        """The top-level package that it belongs to, or else its own name."""
        return self.name.partition(".")[0]


@dataclass
class Timing:
    """The seconds that a module has taken, without and with the modules that it imported."""

    own: float = 0
    whole: float = 0


class ImportGraph(reloader_internals.Listener):
    """Records the imports of one thread, and their times.

    With `is_thorough` it also records imports of modules that are loaded already, and uses of
    environment variables. That is slower.
    """

    def __init__(
        self, host: reloader_internals.Host, is_thorough: bool, in_place: Iterable[str]
    ) -> None:
        """`in_place` names libraries that count as bound to the project in any case."""
        self._roots, self._inputs = host.roots, host.project.inputs
        self._in_place = tuple(f"{name}." for name in (*in_place, *reloader_internals.OUR_PACKAGES))
        # The root stands for the server, and so for the app's factory too.
        self.root = ImportNode("the server", None, 0, runs_project=True)
        self.modules: dict[str, ImportNode] = {}
        # The modules that have run in this process.
        self.timed = {self.root: Timing()}
        self._earlier_times: list[object] = []
        # The packages of whose import we would not have heard, had they been loaded already.
        self.unheard: set[str] = set()
        self._stack = [self.root]
        # The modules that have run or used the project themselves, and not only through another.
        self._bound = {self.root}
        # The modules that import each module, and those that read each environment variable.
        self._dependents: dict[str, list[ImportNode]] = {}
        self._readers: dict[str, set[ImportNode]] = {}
        self._thread = threading.get_ident()
        self._since = time.perf_counter()
        self._patches: dict[str, reloader_internals.MonkeyPatch] = {}
        self._events = ("os.putenv", "os.unsetenv") if is_thorough else ()
        for event in self._events:
            reloader_internals.subscribe(event, self._note_write)
        if is_thorough:
            self._follow_import_statements()
            self._follow_environment()

    def close(self) -> None:
        for event in self._events:
            reloader_internals.unsubscribe(event, self._note_write)
        for patch in self._patches.values():
            patch.close()

    @property
    def current(self) -> ImportNode | None:
        """The module whose code is running, unless this is another thread or our own work."""
        is_followed = (
            threading.get_ident() == self._thread and not reloader_internals.is_unobserved()
        )
        return self._stack[-1] if is_followed else None

    def before_import(self, name: str) -> None:
        if (importer := self.current) is None:
            return
        self._count_time()
        self._add_need(importer, name)
        module = ImportNode(name, importer, self._inputs.position)
        if name in sys.modules:
            pass  # it stands on the stack for a moment, and in no table
        elif name in self.modules:
            module = self.modules[name]
        else:
            self.modules[name], module.number = module, len(self.modules)
            importer.imported.append(module)
            if "." not in name and "import" in self._patches and _bypasses_our_import():
                self.unheard.add(name)
            self._add_need(module, name.rpartition(".")[0])
            if f"{name}.".startswith(self._in_place):
                self._bound.add(module)
        self.timed.setdefault(module, Timing())
        self._stack.append(module)

    def after_import(self, name: str, module: object) -> None:
        if (current := self.current) is None or current.name != name:
            return
        self._count_time()
        self._stack.pop()
        current.has_loaded = module is not None
        if type(module) is ModuleType and not vars(module).get("__file__"):
            # A namespace package has no code to run.
            folders = vars(module).get("__path__", ())
            self._bound.update(current for it in folders if self._roots.has_folder(it))
        if name == "django.conf" and module is not None and "settings" not in self._patches:
            self._follow_django_settings(type(vars(module)["settings"]))
        if name == "django.utils.module_loading" and hasattr(module, "cached_import"):
            self._follow_django_imports(module)

    def before_module(self, module: ModuleType, path: str, is_project: bool) -> None:
        if is_project and (current := self.current):
            self._bound.add(current)
            for each in self._stack:
                each.runs_project = True
            if current.name == module.__name__:
                current.path = path

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        """Leave out the time that a checkpoint takes."""
        self._count_time()
        try:
            yield
        finally:
            self._since = time.perf_counter()

    def restart_clock(self) -> None:
        """Reset the times in a resumed worker, so that they cover only what it runs again."""
        # Freeing the earlier times would copy every page that they are in.
        self._earlier_times.append(self.timed)
        self.timed = {it: Timing() for it in self._stack}

    def _count_time(self) -> None:
        now = time.perf_counter()
        elapsed, self._since = now - self._since, now
        self.timed[self._stack[-1]].own += elapsed
        for module in set(self._stack):
            self.timed[module].whole += elapsed

    def _add_need(self, module: ImportNode, name: str) -> None:
        if name not in module.needs:
            module.needs.add(name)
            self._dependents.setdefault(name, []).append(module)

    # The two searches below run after every load, so they visit as few libraries as they can.

    def bind(self, names: Iterable[str]) -> None:
        """Count these modules, and those that import them, as dependent on the project."""
        for name in names:
            self._bound.update(filter(None, [self.modules.get(name)]))
            self._bound.update(self._dependents.get(name, ()))

    def bound_modules(self) -> set[ImportNode]:
        """Return the project's modules, and the libraries whose imports depend on the project."""
        pending = list(self._bound)
        bound = set(pending)
        for module in pending:
            others = set(self._dependents.get(module.name, ()))
            for variable in (*module.writes, _ANY_VARIABLE) if module.writes else ():
                others |= self._readers.get(variable, set())
            pending += others - bound
            bound |= others
        return bound

    def needed_modules(self, sought: Iterable[ImportNode] | None = None) -> set[ImportNode]:
        """Return the modules that the project imports, directly or not. The search ends early once
        it has found all that are `sought`."""
        missing = None if sought is None else set(sought)
        pending, needed = collections.deque([self.root]), {self.root}
        while pending and missing != set():
            for other in filter(None, map(self.modules.get, pending.popleft().needs)):
                if other not in needed:
                    needed.add(other)
                    (pending.appendleft if other in self._bound else pending.append)(other)
                    if missing:
                        missing.discard(other)
        return needed

    def _follow_import_statements(self) -> None:
        @reloader_internals.part_of_importlib
        def __import__(
            name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
        ) -> Any:
            module = patch.plain(name, globals, locals, fromlist, level)
            if patch.users and (current := self.current):
                whole = getattr(module, "__name__", name) if level else name
                self._add_need(current, whole)
                if current in self._bound and not level:
                    self.unheard.discard(name.partition(".")[0])
                for item in fromlist or ():
                    if (submodule := f"{whole}.{item}") in self.modules:
                        self._add_need(current, submodule)
            return module

        patch = self._patches["import"] = reloader_internals.MonkeyPatch(
            builtins, "__import__", __import__
        )
        patch.open()

    def _follow_environment(self) -> None:
        def follow(method: str) -> None:
            def read(environment: Any, *key: Any) -> Any:
                if self._stack[-1] not in self._bound and (current := self.current):
                    variable = os.fsdecode(key[0]) if key else _ANY_VARIABLE
                    self._readers.setdefault(variable, set()).add(current)
                return patch.plain(environment, *key)

            patch = self._patches[method] = reloader_internals.MonkeyPatch(
                type(os.environ), method, read
            )
            patch.open()

        follow("__getitem__")
        follow("__iter__")

    def _note_write(self, caller: FrameType, arguments: tuple[Any, ...]) -> None:
        if threading.get_ident() == self._thread:
            self._stack[-1].writes.add(os.fsdecode(arguments[0]))

    def _follow_django_imports(self, module_loading: object) -> None:
        """Record calls of Django's `cached_import`, which takes modules from sys.modules."""

        def note(caller: FrameType, arguments: tuple[Any, ...]) -> None:
            if arguments and threading.get_ident() == self._thread:
                self._add_need(self._stack[-1], arguments[0])

        if "cached" not in self._patches:
            self._patches["cached"] = reloader_internals.CallHook(
                module_loading, "cached_import", note
            ).patch
            self._patches["cached"].open()

    def _follow_django_settings(self, kind: type) -> None:
        """Treat any module that uses Django's settings as depending on the project."""

        def __getattribute__(settings: object, name: str) -> Any:
            if (name.isupper() or name.startswith("configure")) and (current := self.current):
                self._bound.add(current)
            return patch.plain(settings, name)

        patch = reloader_internals.MonkeyPatch(kind, "__getattribute__", __getattribute__)
        self._patches["settings"] = patch
        patch.open()


def _bypasses_our_import() -> bool:
    """Whether the current import comes from a kept copy of `__import__`, as dictConfig's do."""
    frame = sys._getframe()
    while frame.f_back and frame.f_code.co_name != "_find_and_load":
        frame = frame.f_back
    # Our own `__import__` counts as a part of importlib.
    return not (frame.f_back or frame).f_code.co_filename.startswith("<frozen importlib")

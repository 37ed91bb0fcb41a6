"""Which modules a load has imported, how long each took, and what ties a library to the project."""

import builtins
import contextlib
import os
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from types import FrameType, ModuleType
from typing import Any

from .._libraries import hosting

_ANY_VARIABLE = "="  # no variable can have this name


@dataclass(eq=False)
class Module:
    name: str
    # The module whose import asked for it first. None for one that was imported ahead.
    importer: "Module | None"
    # The number of checkpoints that came before its import.
    position: int
    # The file, if it is a module of the project.
    path: str | None = None
    has_loaded: bool = False
    # Whether it, or a module that it imported first, is the project's.
    runs_project: bool = False
    # Its own code's time, and that of the modules that it imported too, in this process.
    own_seconds: float = 0
    seconds: float = 0
    # Whether its import has run or used the project, apart from what `needs` and `reads` say.
    is_bound: bool = False
    needs: set[str] = field(default_factory=set)
    reads: set[str] = field(default_factory=set)
    writes: set[str] = field(default_factory=set)


class ImportGraph(hosting.Listener):
    """Follows the imports of one thread. Only if it `is_thorough` does it also see imports of
    modules that are loaded already, and the environment, for that takes time."""

    def __init__(self, host: hosting.Host, is_thorough: bool, in_place: Iterable[str]) -> None:
        """`in_place` names libraries that count as bound to the project in any case."""
        self._roots, self._inputs = host.roots, host.project.inputs
        self._in_place = tuple(f"{name}." for name in (*in_place, *hosting.OUR_PACKAGES))
        # It stands for the server, and so for the app's factory too.
        self.root = Module("", None, 0, is_bound=True)
        self.modules: dict[str, Module] = {}
        self._stack = [self.root]
        self._thread = threading.get_ident()
        self._since = time.perf_counter()
        self._patches: dict[str, hosting.Patch] = {}
        self._events = ("os.putenv", "os.unsetenv") if is_thorough else ()
        for event in self._events:
            hosting.subscribe(event, self._note_write)
        if is_thorough:
            self._follow_import_statements()
            self._follow_environment()

    def close(self) -> None:
        for event in self._events:
            hosting.unsubscribe(event, self._note_write)
        for patch in self._patches.values():
            patch.close()

    @property
    def current(self) -> Module | None:
        """The module whose code is running, unless this is another thread or our own work."""
        is_followed = threading.get_ident() == self._thread and not hosting.is_quiet()
        return self._stack[-1] if is_followed else None

    def before_import(self, name: str) -> None:
        if (importer := self.current) is None:
            return
        self._count_time()
        importer.needs.add(name)
        module = self.modules.get(name) or Module(name, importer, self._inputs.position)
        if name not in sys.modules:
            self.modules[name] = module
            module.needs.add(name.rpartition(".")[0])
            module.is_bound |= f"{name}.".startswith(self._in_place)
        self._stack.append(module)

    def after_import(self, name: str, module: object) -> None:
        if (current := self.current) is None or current.name != name:
            return
        self._count_time()
        self._stack.pop()
        current.has_loaded = module is not None
        if type(module) is ModuleType and not vars(module).get("__file__"):
            # A namespace package has no code to run.
            current.is_bound |= any(map(self._roots.has_folder, vars(module).get("__path__", ())))
        if name == "django.conf" and module is not None and "settings" not in self._patches:
            self._follow_django_settings(type(vars(module)["settings"]))

    def before_module(self, module: ModuleType, path: str, is_project: bool) -> None:
        if is_project and (current := self.current):
            current.is_bound = True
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
        """Call it in a resumed worker, so that the times are those of what it runs again."""
        for module in (self.root, *self.modules.values()):
            module.own_seconds = module.seconds = 0

    def _count_time(self) -> None:
        now = time.perf_counter()
        elapsed, self._since = now - self._since, now
        self._stack[-1].own_seconds += elapsed
        for module in set(self._stack):
            module.seconds += elapsed

    def bound_modules(self) -> set[Module]:
        """Return the project's modules, and the libraries whose imports depend on the project."""
        modules = [self.root, *self.modules.values()]
        dependents: dict[str, list[Module]] = {}
        for module in modules:
            for name in module.needs:
                dependents.setdefault(name, []).append(module)
        readers = [it for it in modules if it.reads]
        pending = [it for it in modules if it.is_bound]
        bound = set(pending)
        for module in pending:
            others = dependents.get(module.name, []) if module is not self.root else []
            if module.writes:
                written = {*module.writes, _ANY_VARIABLE}
                others = others + [it for it in readers if not written.isdisjoint(it.reads)]
            pending += set(others) - bound
            bound.update(others)
        return bound

    def needed_modules(self) -> set[Module]:
        """Return the modules that the project imports, directly or not."""
        pending, needed = [self.root], {self.root}
        for module in pending:
            for other in filter(None, map(self.modules.get, module.needs)):
                if other not in needed:
                    needed.add(other)
                    pending.append(other)
        return needed

    def outermost(self, modules: set[Module]) -> Iterator[Module]:
        """Yield, in the order of import, those that were not imported by another of them."""
        for module in self.modules.values():
            if module in modules and module.importer not in modules:
                yield module

    def _follow_import_statements(self) -> None:
        @hosting.part_of_importlib
        def __import__(
            name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
        ) -> Any:
            module = patch.plain(name, globals, locals, fromlist, level)
            if patch.users and (current := self.current):
                whole = getattr(module, "__name__", name) if level else name
                current.needs.add(whole)
                current.needs.update([f"{whole}.{item}" for item in fromlist or ()])
            return module

        patch = self._patches["import"] = hosting.Patch(builtins, "__import__", __import__)
        patch.open()

    def _follow_environment(self) -> None:
        def follow(method: str) -> None:
            def read(environment: Any, *key: Any) -> Any:
                if current := self.current:
                    current.reads.add(os.fsdecode(key[0]) if key else _ANY_VARIABLE)
                return patch.plain(environment, *key)

            patch = self._patches[method] = hosting.Patch(type(os.environ), method, read)
            patch.open()

        follow("__getitem__")
        follow("__iter__")

    def _note_write(self, caller: FrameType, arguments: tuple[Any, ...]) -> None:
        if threading.get_ident() == self._thread:
            self._stack[-1].writes.add(os.fsdecode(arguments[0]))

    def _follow_django_settings(self, kind: type) -> None:
        def __getattribute__(settings: object, name: str) -> Any:
            if (name.isupper() or name.startswith("configure")) and (current := self.current):
                current.is_bound = True
            return patch.plain(settings, name)

        patch = hosting.Patch(kind, "__getattribute__", __getattribute__)
        self._patches["settings"] = patch
        patch.open()

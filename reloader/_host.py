"""For a server that loads one application and decides for itself when to reload it."""

import contextlib
import threading
from collections.abc import Callable, Iterable, Iterator
from types import ModuleType
from typing import Any

from . import _hooks
from ._caller import Awaiting, Caller
from ._escapes import identity
from ._library_log import Library
from ._plan import (
    Plan,
    Replay,
    doubt_after_loading,
    libraries_of,
    lingering_thread,
    plan_unload,
)
from ._record import Scope
from ._reloader import Paths, Reloader
from ._roots import Roots
from ._source import compile_source
from ._startup import watching_startup

# The application is loaded by a module of our own, so that a factory is watched like an import.
_ROOT = "the application's factory"
_FIND = compile("application = find()", __file__, "exec")
_CALL_FACTORY = b"\nmade = application()"  # on a later line, for the order of their imports


class Host:
    def __init__(
        self, reloader: Reloader, paths: Paths, ask_for_reload: Callable[[], None]
    ) -> None:
        self._reloader = reloader
        reloader._ask_host = ask_for_reload
        self.tracker = reloader._track(Roots(paths))
        self.tracker.is_serving = True
        self._application_owner: str | None = None
        self._has_loaded = False
        self._threads_before: set[threading.Thread] = set()
        # What the last load that succeeded imported, and in which order.
        self._order: dict[str, None] = {}
        self._libraries: set[str] = set()
        # Why the last load may not have equalled a cold start.
        self.doubt: str | None = None

    def load(
        self,
        find: Callable[[], object],
        is_factory: Callable[[object], bool] = lambda found: False,
        preloaded: Iterable[Library] = (),
    ) -> Any:
        tracker = self.tracker
        is_first, self._has_loaded = not self._has_loaded, True
        stayed = set(tracker.records)
        self.doubt = None
        self._threads_before = set(threading.enumerate())
        if is_first:
            tracker.libraries.open(preloaded)
        tracker.forgive_libraries()
        module = ModuleType(_ROOT)
        vars(module).update(find=find)
        with self._loading():
            record = tracker.add(_ROOT, module, None)
            try:
                _hooks.execute(tracker, record, module, _FIND)
                application = module.application
                if is_factory(application):
                    calling = compile_source(_CALL_FACTORY, __file__)
                    tracker.outline(record, calling.outline)
                    _hooks.execute(tracker, record, module, calling.code)
                    application = module.made
            except BaseException:
                record.has_failed = True
                tracker.libraries.close(has_started=False)
                self._order |= dict.fromkeys(tracker.records)
                raise
        tracker.libraries.close(has_started=True)
        for library, name in tracker.library_state.changes(tracker.library_state.homes()):
            record.mark(Scope.PROCESS, f"imported a module that changed {library.__name__}.{name}")

        self._application_owner = tracker.owners.get(identity(application))
        replay = Replay(tracker, _ROOT, stayed)
        if not is_first:
            self.doubt = doubt_after_loading(tracker, replay, stayed, self._order, self._libraries)
        self._order, self._libraries = replay.order, libraries_of(tracker)
        return application

    @contextlib.contextmanager
    def _loading(self) -> Iterator[None]:
        with self.tracker.importing_late():
            self.tracker.is_loading = True
            try:
                yield
            finally:
                self.tracker.is_loading = False
                self.tracker.files.accept_own_creations()

    def starting(self) -> contextlib.AbstractContextManager[None]:
        """Around the application's own startup, which will be run again after each reload."""
        return watching_startup(self.tracker, self.tracker.records[_ROOT])

    def plan(self, changed: set[str]) -> Plan:
        """Call this once the application has shut down."""
        tracker = self.tracker
        always = [_ROOT, self._application_owner or _ROOT]
        root = tracker.records.get(_ROOT)
        if root is not None:
            # The module that the server names is run again, so that it starts from nothing.
            always += [imported.name for imported in root.imports if imported.line == 1][-1:]
            if root.has_failed:
                always += [name for name, record in tracker.records.items() if record.has_failed]
        plan = plan_unload(tracker, changed, always)
        return Plan(plan.drop, plan.doubt or lingering_thread(tracker, self._threads_before))

    def size(self, names: Iterable[str]) -> int:
        """Roughly how many objects these modules made."""
        return sum(self.tracker.records[name].size for name in names)

    async def unload(self, plan: Plan, changed: set[str], timeout: float | None) -> None:
        """Drop what the plan says; everything, with a warning, if the plan is in doubt."""
        caller, reloader = Awaiting(), self._reloader
        async with contextlib.AsyncExitStack() as stack:
            await self._enter_for_callbacks(caller, stack)
            await caller.enter(stack, reloader._interlock.unloading(timeout=timeout))
            names = None if plan.doubt else plan.drop
            await reloader._unload(caller, self.tracker, names, changed, warn=bool(plan.doubt))
        self.tracker.process_changes.clear()

    async def announce_unload(self) -> None:
        """A process that is replaced unloads everything by ending."""
        caller = Awaiting()
        async with contextlib.AsyncExitStack() as stack:
            await self._enter_for_callbacks(caller, stack)
            await self._reloader._call(caller, "before_class_unload")
            await self._reloader._call(caller, "after_class_unload")

    async def _enter_for_callbacks(self, caller: Caller, stack: contextlib.AsyncExitStack) -> None:
        reloader = self._reloader
        if reloader._callbacks("before_class_unload") or reloader._callbacks("after_class_unload"):
            await caller.enter(stack, reloader._executor.wrap())

    async def run_and_complete(self, stack: contextlib.AsyncExitStack) -> None:
        """For the first execution after a reload, which stands for the one that caused it."""
        await self._reloader._run_and_complete(Awaiting(), stack)

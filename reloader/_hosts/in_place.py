"""For a server that reloads its application in the process that serves it."""

import asyncio
import contextlib
import logging
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import cast

from .._caller import Awaiting
from .._code.comparing import Unswappable
from .._code.patching import ModulePatch, Patcher
from .._cpython import IS_TESTED
from .._files.states import FileStates
from .._reloader import Paths, Reloader
from .._unloading.escapes import caches
from .._unloading.leftovers import lingering_thread, tasks_and_timers
from .._unloading.plan import UnloadPlan, plan_unload
from .host import Host, T

# The application is loaded as if by a module of this name, so that a factory is watched too.
_ROOT = "the application's factory"
_FIRST_LOOK_SECONDS = 0.01
# Says whether an execution will never end by itself, given its label and its age in seconds.
IsLasting = Callable[[str | None, float], bool]


class UnloadingHost(Host):
    """A host that can drop the project's modules, so that they are imported again."""

    def __init__(
        self,
        reloader: Reloader,
        paths: Paths,
        ask_for_reload: Callable[[], None],
        states: FileStates | None = None,
    ) -> None:
        super().__init__(reloader, paths, ask_for_reload, states)
        self.modules = reloader._follow_modules(self.project)
        self._threads_before: set[threading.Thread] = set()
        self._handlers_of_startup: set[logging.Handler] = set()

    def load(self, find: Callable[[], T]) -> T:
        self._threads_before = set(threading.enumerate())
        with self.recording_inputs(), self.modules.running(_ROOT) as root:
            # In a variable of ours, it would seem to be held from outside the project.
            vars(root.module)["application"] = find()
        return cast(T, root.module.application)

    @contextlib.contextmanager
    def running_startup(self) -> Iterator[None]:
        """Record the callbacks and log handlers that the startup adds, and will add again."""
        callbacks, handlers = self.modules.callbacks(), _log_handlers()
        try:
            with self.recording_inputs():
                yield
        finally:
            added = [it for it in self.modules.callbacks() if it not in callbacks]
            self.modules.records[_ROOT].callbacks += added
            self._handlers_of_startup = _log_handlers() - handlers

    def attributing_to_no_module(self) -> contextlib.AbstractContextManager[None]:
        return self.modules.attributing_to_no_module()

    async def plan(self, changed: set[str], entry: str) -> UnloadPlan:
        """Return which modules to unload. `entry` is the module that has the application.

        Call this once the application has shut down.
        """
        records = self.modules.records
        plan = plan_unload(records, changed, [_ROOT, entry])
        if plan.doubt is None and any(tasks_and_timers(plan.drop)):
            await asyncio.sleep(0.005)  # a task may only just have been cancelled
        return UnloadPlan(
            plan.drop, plan.doubt or next(self._doubts(plan, changed), None), plan.edited
        )

    def plan_for_everything(self, doubt: str) -> UnloadPlan:
        return UnloadPlan(list(self.modules.records), doubt)

    def _doubts(self, plan: UnloadPlan, changed: set[str]) -> Iterator[str]:
        """Yield each reason why unloading might not give the same result as a cold start."""
        records = self.modules.records
        if not IS_TESTED:
            yield "unloading has not been tested on this Python"
        for path in sorted(changed & self.modules.shared_inputs):
            yield f"{self.roots.shorten(path)} was used by a library, a request or the startup"
        for name in plan.drop:
            if records[name].is_imported_by_library:
                yield f"{name} was imported by a library, which may hold on to it"
        yield from (sentence for _, sentence in tasks_and_timers(plan.drop))
        if thread := lingering_thread(plan.drop, self._threads_before):
            yield thread
        if _has_worker_processes():
            yield "the application left a process running"
        if self._handlers_of_startup & _log_handlers():
            yield "the startup left a log handler"

    async def unload(self, plan: UnloadPlan, changed: set[str], timeout: float | None) -> None:
        """Carry out a plan. Raises TimeoutError if other executions do not end in time."""
        caller, reloader = Awaiting(), self._reloader
        async with contextlib.AsyncExitStack() as stack:
            await self._enter_for_callbacks(caller, stack)
            await caller.enter(stack, reloader._interlock.unloading(timeout=timeout))
            for leftover, _ in list(tasks_and_timers(plan.drop)):
                leftover.cancel()  # as the end of a process would
            await reloader._unload(caller, plan, changed)

    def release_dropped_code(self) -> None:
        caches.clear_stale()


class PatchingHost(UnloadingHost):
    """A host that can also patch edits into the loaded modules, for --keep-state."""

    def __init__(
        self,
        reloader: Reloader,
        paths: Paths,
        ask_for_reload: Callable[[], None],
        states: FileStates | None = None,
    ) -> None:
        super().__init__(reloader, paths, ask_for_reload, states)
        self._patcher = Patcher(self.project.importer, self.bodies)
        # The modules that a save's added imports sought or ran, in an attempt that failed.
        self._attempted: set[str] = set()

    @contextlib.contextmanager
    def recording_inputs(self) -> Iterator[None]:
        self.bodies.usage.begin(in_any_thread=True)
        try:
            with super().recording_inputs():
                yield
        finally:
            self.bodies.usage.end()

    def before_module(self, module: ModuleType, path: str, is_project: bool) -> None:
        if is_project:  # what a request's import has called is as settled as what the start has
            self.bodies.usage.begin()

    def after_module(
        self, module: ModuleType, is_project: bool, error: BaseException | None
    ) -> None:
        if is_project:
            self.bodies.usage.end()
        super().after_module(module, is_project, error)

    def _prepare_patches(self, changed: set[str]) -> list[ModulePatch]:
        inputs = self.project.inputs
        patches: list[ModulePatch] = []
        for path in sorted(changed.intersection(inputs.positions) - inputs.templates):
            try:
                if path not in self.project.importer.sources:
                    raise Unswappable("it is not a module that has been imported")
                if path in inputs.quoted:
                    raise Unswappable("its source was read as the application started")
                patches += map(self._patcher.prepare, self.project.importer.sources[path])
            except Unswappable as error:
                raise Unswappable(f"in {self.roots.shorten(path)}, {error}") from None
        # A child may have imported a file that this process has not.
        if any(it.endswith(".py") for it in changed) and _has_worker_processes():
            raise Unswappable("a process that the application started has the old code")
        return patches

    def _run_additions(self, patches: list[ModulePatch]) -> None:
        inputs = self.project.inputs
        known = set(inputs.positions)
        try:
            with self.recording_inputs():
                self._patcher.run_additions(patches, self.modules.running)
        except BaseException:
            self._attempted |= inputs.positions.keys() - known
            raise

    def _forget_failed_imports(self) -> None:
        """Forget the files that a failed patch's imports sought, as the next attempt seeks them."""
        failed = [it for it in self.modules.records.values() if it.has_failed and not it.mark]
        self.modules.drop(it.name for it in failed if it.path in self._attempted)
        sources, inputs = self.project.importer.sources, self.project.inputs
        sought = {it for it in self._attempted if it.endswith(".py") or not os.path.isfile(it)}
        inputs.forget(sought - sources.keys())
        self._attempted.clear()

    async def patch(self, changed: set[str], seconds: float, is_lasting: IsLasting) -> None:
        """Patch the changed files into the loaded modules.

        Raises Unswappable, SyntaxError, or whatever an added import raises.
        """
        reloader, inputs = self._reloader, self.project.inputs
        async with contextlib.AsyncExitStack() as stack:
            await self._wait_for_executions(stack, seconds, is_lasting)
            if self._attempted:
                self._forget_failed_imports()
            patches = self._prepare_patches(changed)
            if any(patch.to_run for patch in patches):
                self._run_additions(patches)
            if templates := changed & inputs.templates:
                inputs.forget(templates)
                inputs.template_engines.clear()
            for patch in patches:
                self._patcher.swap(patch)
                inputs.renew(patch.source.seen)
            reloader.generation += 1

    async def _wait_for_executions(
        self, stack: contextlib.AsyncExitStack, seconds: float, is_lasting: IsLasting
    ) -> None:
        """Take the unload lock, unless only executions that will never end are in its way."""
        interlock, deadline = self._reloader._interlock, time.monotonic() + seconds
        patience = _FIRST_LOOK_SECONDS
        while time.monotonic() < deadline:
            with contextlib.suppress(TimeoutError):
                await stack.enter_async_context(interlock.unloading(timeout=patience))
                return
            running = [it for it in interlock.snapshot() if "running" in it.holds]
            if running and all(is_lasting(it.label, time.monotonic() - it.since) for it in running):
                return
            patience = min(patience * 4, seconds / 4)
        raise Unswappable("an execution is still running")


def _has_worker_processes() -> bool:
    """Whether multiprocessing has children, such as those of a ProcessPoolExecutor."""
    process = sys.modules.get("multiprocessing.process")
    return process is not None and bool(process.active_children())


def _log_handlers() -> set[logging.Handler]:
    loggers = [logging.root, *logging.root.manager.loggerDict.values()]
    return {handler for logger in loggers for handler in getattr(logger, "handlers", ())}

"""The Reloader: wraps a unit of work, and first reloads the code if its files have changed."""

import contextlib
import functools
import importlib
import inspect
import os
import sys
import threading
from collections.abc import Callable, Coroutine, Hashable, Iterable
from functools import partial
from types import ModuleType, TracebackType
from typing import Any, TypeVar, cast

from executor import Executor
from executor._internal_api import registrations_of, unregister
from interlock import Interlock

from . import _children
from ._callbacks import Callbacks
from ._caller import Awaiting, Blocking, Caller, finish
from ._eager_load import module_names
from ._files.roots import Roots
from ._files.settling import settle
from ._project import Project
from ._unloading.escapes import caches
from ._unloading.leftovers import RestartWarning
from ._unloading.modules import Modules, Registry
from ._unloading.plan import UnloadPlan, plan_unload

T = TypeVar("T")
Function = TypeVar("Function", bound=Callable[..., Any])
Paths = Iterable[str | os.PathLike[str]]

_LOOK_AGAIN_SECONDS = 0.1


class Reloader(Callbacks):
    """Reloads the modules whose files lie under `paths`.

    With `enable_reloading=False` it only passes to the executor. With `only_on_change=False` it
    unloads everything after every block. With `eager_load=True` it imports every module at once,
    and again after each reload.
    """

    def __init__(
        self,
        executor: Executor,
        paths: Paths,
        enable_reloading: bool = True,
        only_on_change: bool = True,
        eager_load: bool = False,
    ) -> None:
        super().__init__()
        self._executor = executor
        self._only_on_change = only_on_change
        self._eager_load = eager_load
        self._roots = Roots([paths] if isinstance(paths, str | os.PathLike) else paths)
        for folder in self._roots.folders:
            if not os.path.isdir(folder):
                raise NotADirectoryError(f"cannot reload from {folder}: it is not a folder")
        # 1 at first, and one more after each reload.
        self.generation = 1
        self._kept: dict[Hashable, Any] = {}
        self._keeping = threading.RLock()
        self._modules: Modules | None = None
        # Set where a server decides when to reload. It is how to ask the server for a reload.
        self._ask_host: Callable[[], None] | None = None
        if enable_reloading:
            _children.note_thread_starts()
            self._follow_modules(Project(self._roots, follows_requests=False))
        self._load_eagerly()

    def _follow_modules(self, project: Project) -> Modules:
        if self._executor.interlock is None:
            self._executor.interlock = Interlock()
        executor = self._executor
        registries = [
            Registry(executor, partial(registrations_of, executor), partial(unregister, executor)),
            Registry(self, lambda: self._registrations, self._unregister),
        ]
        self._modules = Modules(project, registries)
        return self._modules

    @property
    def _interlock(self) -> Interlock:
        assert self._executor.interlock is not None
        return self._executor.interlock

    def wrap(self, timeout: float | None = None) -> "_Wrap":
        """Enter the executor, and reload first if that is needed. For `with`, `async with`, or as
        a decorator. Inside a running execution, or in a child of one, nothing is reloaded."""
        return _Wrap(self, timeout)

    def reload(self, timeout: float | None = None) -> None:
        """Unload every module now, changed or not."""
        finish(self._reload_now(Blocking(), timeout))

    async def areload(self, timeout: float | None = None) -> None:
        """Like `reload`, but waits without blocking the event loop."""
        await self._reload_now(Awaiting(), timeout)

    def autoload(self, name: str, timeout: float | None = None) -> ModuleType:
        """Import a module under the load lock, so that no execution sees it half imported."""
        return finish(self._autoload(Blocking(), name, timeout))

    async def aautoload(self, name: str, timeout: float | None = None) -> ModuleType:
        """Like `autoload`, but waits without blocking the event loop."""
        return await self._autoload(Awaiting(), name, timeout)

    def keep(self, key: Hashable, factory: Callable[[], T]) -> T:
        """Return what `factory` made for this key, calling it only once in this process."""
        with self._keeping:
            if key not in self._kept:
                modules = self._modules
                with (
                    modules.attributing_to_no_module(is_kept=True)
                    if modules
                    else contextlib.nullcontext()
                ):
                    self._kept[key] = factory()
            return cast(T, self._kept[key])

    async def aprepare(self) -> None:
        """Call the `to_prepare` callbacks, as a server does once it has loaded the application."""
        await self._prepare(Awaiting())

    def prepare(self) -> None:
        """Like `aprepare`, for code that has no running event loop."""
        finish(self._prepare(Blocking()))

    async def _prepare(self, caller: Caller) -> None:
        if self._callbacks("to_prepare"):
            async with contextlib.AsyncExitStack() as stack:
                await caller.enter(stack, self._executor.wrap())
                await self._call(caller, "to_prepare")

    async def _autoload(self, caller: Caller, name: str, timeout: float | None) -> ModuleType:
        is_loaded = name in sys.modules and not getattr(
            sys.modules[name].__spec__, "_initializing", False
        )
        async with contextlib.AsyncExitStack() as stack:
            if not is_loaded and self._executor.interlock is not None:
                await caller.enter(stack, self._interlock.loading(timeout=timeout))
            return importlib.import_module(name)

    async def _enter(
        self, caller: Caller, stack: contextlib.AsyncExitStack, timeout: float | None
    ) -> None:
        modules = self._modules
        may_reload = modules and not self._ask_host and not _children.is_child(self._executor)
        await caller.enter(stack, self._executor.wrap(timeout=timeout))
        if modules is None or not may_reload:
            return
        if not self._only_on_change:
            await self._run_and_complete(caller, stack)
            stack.push_async_callback(self._reload, caller, modules, timeout, everything=True)
        elif changed := modules.project.inputs.states.changed():
            for pause in settle(modules.project.inputs.states, changed):
                await caller.sleep(pause)
            if await self._reload(caller, modules, timeout, everything=False):
                await self._run_and_complete(caller, stack)

    async def _reload_now(self, caller: Caller, timeout: float | None) -> None:
        if self._ask_host is not None:
            return self._ask_host()
        if self._modules is None:
            raise RuntimeError("cannot reload: this reloader has enable_reloading=False")
        if not self._executor.active and _children.is_child(self._executor):
            raise RuntimeError(
                "cannot reload from a thread that a running execution started: "
                "the reload would wait for that execution, which may be waiting for this thread"
            )
        async with contextlib.AsyncExitStack() as stack:
            await caller.enter(stack, self._executor.wrap(timeout=timeout))
            if await self._reload(caller, self._modules, timeout, everything=True):
                await self._run_and_complete(caller, stack)
        return None

    async def _reload(
        self, caller: Caller, modules: Modules, timeout: float | None, everything: bool
    ) -> bool:
        async with contextlib.AsyncExitStack() as stack:
            if not await self._lock_for_unloading(caller, stack, timeout):
                return False
            # Whoever had the lock before us may have done the work.
            changed = modules.project.inputs.states.changed()
            if not (changed or everything):
                return False
            plan = plan_unload(modules.records, changed, modules.records if everything else ())
            await self._unload(caller, plan, changed)
            caches.clear_stale()
            self._load_eagerly()
            await self._call(caller, "to_prepare")
            return True

    async def _lock_for_unloading(
        self, caller: Caller, stack: contextlib.AsyncExitStack, timeout: float | None
    ) -> bool:
        """Take the unload lock, or return False if waiting for it could deadlock a thread pool."""
        while timeout is None and _children.is_pool_thread():
            with contextlib.suppress(TimeoutError):
                await caller.enter(stack, self._interlock.unloading(timeout=_LOOK_AGAIN_SECONDS))
                return True
            if _children.someone_waits_for_a_future(self._interlock):
                return False
        await caller.enter(stack, self._interlock.unloading(timeout=timeout))
        return True

    async def _unload(self, caller: Caller, plan: UnloadPlan, changed: set[str]) -> None:
        """Drop the planned modules, and call the callbacks. The caller holds the unload lock."""
        modules = self._modules
        assert modules is not None
        # Get these callbacks first, because the modules that registered some of them are about to
        # go.
        afterwards = self._callbacks("after_class_unload")
        await self._call(caller, "before_class_unload")
        warning = RestartWarning(modules.records, plan)
        modules.project.inputs.forget(changed)
        modules.drop(plan.drop)
        self.generation += 1
        while afterwards:
            await caller.call(afterwards.pop(0))
        warning.warn()

    def _load_eagerly(self) -> None:
        if self._eager_load:
            for name in module_names(self._roots):
                importlib.import_module(name)


class _Wrap:
    """The context manager and decorator that `Reloader.wrap` returns."""

    def __init__(self, reloader: Reloader, timeout: float | None) -> None:
        self._reloader = reloader
        self._timeout = timeout
        self._stacks: list[contextlib.AsyncExitStack] = []

    async def _enter(self, caller: Caller) -> None:
        async with contextlib.AsyncExitStack() as stack:
            await self._reloader._enter(caller, stack, self._timeout)
            self._stacks.append(stack.pop_all())

    def __enter__(self) -> None:
        finish(self._enter(Blocking()))

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        finish(self.__aexit__(kind, error, traceback))

    async def __aenter__(self) -> None:
        await self._enter(Awaiting())

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        await self._stacks.pop().__aexit__(kind, error, traceback)

    def __call__(self, function: Function) -> Function:
        reloader, timeout = self._reloader, self._timeout

        @functools.wraps(function)
        def blocking(*arguments: Any, **keywords: Any) -> Any:
            with reloader.wrap(timeout):
                result = function(*arguments, **keywords)
            # A lambda, or another decorator, may hide an async function whose body is yet to run.
            return finishing(result) if inspect.iscoroutine(result) else result

        async def finishing(coroutine: Coroutine[Any, Any, Any]) -> Any:
            with contextlib.closing(coroutine):
                async with reloader.wrap(timeout):
                    return await coroutine

        @functools.wraps(function)
        async def awaiting(*arguments: Any, **keywords: Any) -> Any:
            return await finishing(function(*arguments, **keywords))

        return cast(Function, awaiting if inspect.iscoroutinefunction(function) else blocking)

"""Loading, starting, stopping and unloading one application, again and again."""

import asyncio
import contextlib
import gc
import inspect
import linecache
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from starlette.types import ASGIApp, Receive, Scope, Send
from uvicorn.importer import import_from_string

from .._libraries import hosting
from .._middleware import ExecutorMiddleware
from .._process import reloader
from ._failure import Failure, describe
from ._late_failure import LateFailureMiddleware
from ._lifespan import Lifespan

# Unloaded modules are cycles, and reloads make too few objects to prompt a full collection.
_COLLECT_AFTER_OBJECTS = 20_000
_OBJECTS_FOR_EACH_RELOAD = 1000
_COLLECT_DELAY_SECONDS = 0.05


class LiveApplication:
    """The ASGI application of the generation that is loaded. Call it only after a good start."""

    def __init__(
        self,
        name: str,
        folders: Iterable[str],
        ask_for_reload: Callable[[], None],
        *,
        factory: bool = False,
        interface: str = "auto",
        lifespan: str = "auto",
    ) -> None:
        self.host = hosting.Host(reloader, folders, ask_for_reload)
        self._name = name
        self._is_factory = factory
        self._interface = interface
        self._lifespan_mode = lifespan
        self._lifespan: Lifespan | None = None
        self._app: ASGIApp | None = None
        self._wrapped = LateFailureMiddleware(ExecutorMiddleware(self._call), self.host)
        self._owes_run_callbacks = False
        self._had_lifespan = False
        self._garbage = 0
        self._calls = 0
        self._idle = asyncio.Event()
        self._idle.set()

    def load(self, preloaded: Iterable[hosting.Library] = ()) -> Failure | None:
        if gc.isenabled():
            # It would go through all that is new just as the waiting request comes in.
            gc.disable()
            loop = asyncio.get_running_loop()
            loop.call_soon(loop.call_later, _COLLECT_DELAY_SECONDS, gc.enable)
        try:
            with _as_if_no_loop_ran():
                found = self.host.load(self._find, self._needs_calling, preloaded)
            self._app = _as_asgi3(found, self._interface, self._name)
        except (Exception, SystemExit) as error:
            return describe(error, self.host.tracker.roots)
        return None

    def _find(self) -> object:
        return import_from_string(self._name)

    def _needs_calling(self, found: Any) -> bool:
        """Like uvicorn, take whatever can be called with no arguments for a factory."""
        try:
            signature = inspect.signature(found)
        except (TypeError, ValueError):
            return self._is_factory
        required = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
        return self._is_factory or all(
            it.default is not it.empty and it.kind not in required
            for it in signature.parameters.values()
        )

    async def start(self, is_reload: bool) -> Failure | None:
        assert self._app is not None
        lifespan = Lifespan(self._app, self._lifespan_mode)
        try:
            with self.host.starting():
                await reloader.aprepare()
                await lifespan.start(self._had_lifespan and self.host.tracker.can_replace)
        except (Exception, SystemExit) as error:
            return describe(error, self.host.tracker.roots)
        self._had_lifespan = lifespan.is_running
        self._lifespan, self._owes_run_callbacks = lifespan, is_reload
        return None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        assert self._lifespan is not None
        scope["state"] = self._lifespan.state.copy()
        self._calls += 1
        self._idle.clear()
        try:
            await self._wrapped(scope, receive, send)
        finally:
            self._calls -= 1
            if not self._calls:
                self._idle.set()

    async def _call(self, scope: Scope, receive: Receive, send: Send) -> None:
        assert self._app is not None
        if not self._owes_run_callbacks or scope["type"] != "http":
            return await self._app(scope, receive, send)
        self._owes_run_callbacks = False
        async with contextlib.AsyncExitStack() as stack:
            await self.host.run_and_complete(stack)
            return await self._app(scope, receive, send)

    async def drain(self, seconds: float | None) -> bool:
        """Wait for the calls in flight, and return whether they have all ended."""
        if self._calls:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._idle.wait(), seconds)
        return not self._calls

    async def stop(self) -> bool:
        lifespan, self._lifespan, self._app = self._lifespan, None, None
        return lifespan is None or await lifespan.stop()

    async def plan(self, changed: set[str]) -> hosting.Plan:
        plan = self.host.plan(changed)
        if plan.doubt is None and self._stray_task():
            await asyncio.sleep(0.005)  # it may only just have been cancelled
            return hosting.Plan(plan.drop, self._stray_task())
        return plan

    def _stray_task(self) -> str | None:
        """A task that is inside the project's code would go on running the old version."""
        for task in asyncio.all_tasks():
            awaited: Any = task.get_coro()
            while frame := getattr(awaited, "cr_frame", None):
                if self.host.tracker.is_project(module := frame.f_globals.get("__name__")):
                    return f"{module} left the task {frame.f_code.co_name}() running"
                awaited = awaited.cr_await
        return None

    async def unload(self, plan: hosting.Plan, changed: set[str], seconds: float | None) -> None:
        """Raises TimeoutError if other executions do not end in time."""
        self._garbage += self.host.size(plan.drop) + _OBJECTS_FOR_EACH_RELOAD
        await self.host.unload(plan, changed, seconds)
        for path in changed:
            linecache.cache.pop(path, None)

    def collect_soon(self) -> None:
        """Later, so that the request that waits for this reload does not wait for that too."""
        if self._garbage > _COLLECT_AFTER_OBJECTS:
            self._garbage = 0
            asyncio.get_running_loop().call_later(_COLLECT_DELAY_SECONDS, self._collect)

    def _collect(self) -> None:
        self.host.tracker.release_dropped_code()
        gc.collect()


@contextlib.contextmanager
def _as_if_no_loop_ran() -> Iterator[None]:
    """A cold start imports before its loop runs, so a module may call asyncio.run()."""
    loop = asyncio.get_running_loop()
    asyncio._set_running_loop(None)
    try:
        yield
    finally:
        asyncio._set_running_loop(loop)
        asyncio.set_event_loop(loop)


def _as_asgi3(app: Any, interface: str, name: str) -> ASGIApp:
    if not callable(app):
        raise TypeError(f"{name} is a {type(app).__name__}, not an ASGI application")
    if interface == "wsgi":
        return import_from_string("uvicorn.middleware.wsgi:WSGIMiddleware")(app)  # type: ignore[no-any-return]
    if interface == "auto":
        if inspect.isclass(app):
            is_asgi3 = hasattr(app, "__await__")
        else:
            is_asgi3 = any(map(inspect.iscoroutinefunction, (app, app.__call__)))
        interface = "asgi3" if is_asgi3 else "asgi2"
    if interface == "asgi2":
        return lambda scope, receive, send: app(scope)(receive, send)
    return app  # type: ignore[no-any-return]

"""Loading, starting, calling and stopping one application."""

import asyncio
import contextlib
import inspect
from typing import Any

from starlette.types import ASGIApp, Receive, Scope, Send

from .._app.importing import announce_app, docs_path_of, import_app
from .._libraries import reloader_internals
from .._middleware.executions import ExecutorMiddleware
from .._process import reloader
from .._system.waiting import is_set_within
from .._uvicorn import from_wsgi
from .failure import Failure, describe
from .late_failure import LateFailureMiddleware
from .lifespan import Lifespan


class LoadedApp:
    """The ASGI application of the generation that is loaded. Call it only after a good start."""

    def __init__(
        self,
        name: str,
        host: reloader_internals.Host,
        *,
        factory: bool = False,
        interface: str = "auto",
        lifespan: str = "auto",
    ) -> None:
        self.entry = name.partition(":")[0]
        # Whether the next request is the first since a reload.
        self.owes_run_callbacks = False
        self.has_lifespan = False
        self._name = name
        self._host = host
        self._is_factory = factory
        self._interface = interface
        self._lifespan_mode = lifespan
        self._lifespan: Lifespan | None = None
        self._app: ASGIApp | None = None
        self._wrapped = LateFailureMiddleware(ExecutorMiddleware(self._call), host)
        self._calls = 0
        self._idle = asyncio.Event()
        self._idle.set()

    def load(self) -> Failure | None:
        try:
            self._app = _as_asgi3(self._host.load(self._find), self._interface, self._name)
        except (Exception, SystemExit) as error:
            return describe(error, self._host.roots)
        return None

    def _find(self) -> object:
        found = import_app(self._name)
        return found() if self._needs_calling(found) else found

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

    async def start(self, is_reload: bool, expects_lifespan: bool = False) -> Failure | None:
        assert self._app is not None
        if not is_reload:
            announce_app(self._name)
        lifespan = Lifespan(self._app, self._lifespan_mode)
        try:
            with self._host.running_startup():
                await reloader.aprepare()
                await lifespan.start(expects_lifespan)
        except (Exception, SystemExit) as error:
            return describe(error, self._host.roots)
        self._host.project.inputs.ignore_background_reads(lifespan.task)
        self.has_lifespan = lifespan.is_running
        self._lifespan, self.owes_run_callbacks = lifespan, is_reload
        return None

    @property
    def docs_path(self) -> str | None:
        return docs_path_of(self._app)

    @property
    def is_started(self) -> bool:
        return self._lifespan is not None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        assert self._lifespan is not None
        scope["state"] = self._lifespan.state.copy()
        self._calls += 1
        self._idle.clear()
        try:
            return await self._wrapped(scope, receive, send)
        finally:
            self._calls -= 1
            if not self._calls:
                self._idle.set()

    async def _call(self, scope: Scope, receive: Receive, send: Send) -> None:
        assert self._app is not None
        if not self.owes_run_callbacks or scope["type"] != "http":
            return await self._app(scope, receive, send)
        self.owes_run_callbacks = False
        async with contextlib.AsyncExitStack() as stack:
            await self._host.run_and_complete(reloader_internals.Awaiting(), stack)
            return await self._app(scope, receive, send)

    async def drain(self, seconds: float | None) -> bool:
        """Wait for the calls in flight, and return whether they have all ended."""
        if self._calls:
            await is_set_within(self._idle, seconds)
        return not self._calls

    async def stop(self) -> bool:
        lifespan, self._lifespan, self._app = self._lifespan, None, None
        return lifespan is None or await lifespan.stop()


def _as_asgi3(app: Any, interface: str, name: str) -> ASGIApp:
    if not callable(app):
        raise TypeError(f"{name} is a {type(app).__name__}, not an ASGI application")
    if interface == "wsgi":
        return from_wsgi(app)
    if interface == "auto":
        if inspect.isclass(app):
            is_asgi3 = hasattr(app, "__await__")
        else:
            is_asgi3 = any(map(inspect.iscoroutinefunction, (app, app.__call__)))
        interface = "asgi3" if is_asgi3 else "asgi2"
    if interface == "asgi2":
        return lambda scope, receive, send: app(scope)(receive, send)
    return app  # type: ignore[no-any-return]

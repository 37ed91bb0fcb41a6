"""Loading, starting, calling and stopping one application."""

import asyncio
import contextlib
import dataclasses
import logging

import uvicorn
from starlette.types import Receive, Scope, Send

from .._app.importing import announce_app, docs_path_of, import_app
from .._app.loop import is_about_the_loop
from .._app.starting import Lifespan, load_app
from .._libraries import reloader_internals
from .._middleware.executions import ExecutorMiddleware
from .._process import reloader
from .._system.waiting import is_set_within
from .._uvicorn import config_for_app_alone
from .failure import Failure, describe
from .late_failure import LateFailureMiddleware

logger = logging.getLogger("uvicorn.error")


class LoadedApp:
    """The ASGI application of the generation that is loaded. Call it only after a good start."""

    def __init__(self, name: str, host: reloader_internals.Host, **options: object) -> None:
        """`options` are uvicorn's `factory`, `interface` and `lifespan`."""
        self.entry = name.partition(":")[0]
        # Whether the next request is the first since a reload.
        self.owes_run_callbacks = False
        self.has_lifespan = False
        self._name, self._host, self._options = name, host, options
        self._config: uvicorn.Config | None = None
        self._lifespan: Lifespan | None = None
        self._wrapped = LateFailureMiddleware(ExecutorMiddleware(self._call), host)
        self._calls = 0
        self._idle = asyncio.Event()

    def load(self) -> Failure | None:
        def load_config() -> uvicorn.Config:
            config = config_for_app_alone(import_app(self._name), **self._options)
            load_app(config, self._name)
            return config

        try:
            self._config = self._host.load(load_config)
        except (Exception, SystemExit) as error:
            with reloader_internals.Unobserved():
                failure = describe(error, self._host.roots)
                return dataclasses.replace(failure, is_about_the_loop=is_about_the_loop(error))
        return None

    async def start(self, is_reload: bool, is_quiet: bool) -> Failure | None:
        """Run the startup. With `is_quiet`, leave out the lines that a server logs as it starts."""
        assert self._config is not None
        if not is_quiet:
            announce_app(self._name)
        lifespan = Lifespan(self._config, is_quiet)
        try:
            with self._host.running_startup():
                await reloader.aprepare()
                await lifespan.start()
        except (Exception, SystemExit) as error:
            return describe(error, self._host.roots)
        self._host.project.inputs.ignore_background_reads(lifespan.task)
        self.has_lifespan = lifespan.is_running
        self._lifespan, self.owes_run_callbacks = lifespan, is_reload
        return None

    @property
    def docs_path(self) -> str | None:
        return docs_path_of(self._config.loaded_app) if self._config else None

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
        assert self._config is not None
        app = self._config.loaded_app
        if not self.owes_run_callbacks or scope["type"] != "http":
            return await app(scope, receive, send)  # type: ignore[no-any-return]
        self.owes_run_callbacks = False
        async with contextlib.AsyncExitStack() as stack:
            await self._host.run_and_complete(reloader_internals.Awaiting(), stack)
            return await app(scope, receive, send)  # type: ignore[no-any-return]

    async def drain(self, seconds: float | None) -> bool:
        """Wait for the calls in flight, and return whether they have all ended."""
        if self._calls:
            await is_set_within(self._idle, seconds)
        return not self._calls

    async def stop(self, seconds: float, is_quiet: bool) -> bool:
        """Run the shutdown, for at most `seconds`, and return whether it was clean."""
        lifespan, self._lifespan, self._config = self._lifespan, None, None
        try:
            async with asyncio.timeout(seconds):
                return lifespan is None or await lifespan.stop(is_quiet)
        except TimeoutError:
            logger.error("Application shutdown took more than %g s, and was cut short.", seconds)
            return False

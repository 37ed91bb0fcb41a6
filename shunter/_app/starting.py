"""Loading and starting the app with uvicorn's own code, for both servers and for ReloadingApp.

uvicorn logs a failure and exits. Here a failure is raised, so that the caller can show it on the
error page, or log it once for all workers.
"""

import asyncio
import copy
import logging
from collections.abc import Awaitable
from typing import Any

import uvicorn
from starlette.types import Receive, Scope, Send

from .. import _uvicorn
from .._errors import StartupError

logger = logging.getLogger("uvicorn.error")

# A framework reports a failed startup in a message, and then raises the error, which tells more.
_RAISE_SECONDS = 0.1


class LifespanError(Exception):
    """The app has reported that its startup failed, without raising an exception."""


def load_app(config: uvicorn.Config, name: str) -> None:
    """Have uvicorn load `config`, whose `app` is the object that `name` was imported as."""
    found: Any = config.app
    if config.factory and callable(found):
        # uvicorn would turn any TypeError inside the factory into an exit, with no traceback.
        config.app, config.factory = found(), False
        name += "()"
    if not callable(config.app):
        raise StartupError(
            f"Error loading ASGI app. {name} is of type {type(config.app).__name__}, which cannot"
            " be called."
        )
    _uvicorn.load(config)


class Lifespan:
    """Runs uvicorn's lifespan class for a loaded config, and keeps what the app raises in it."""

    def __init__(self, config: uvicorn.Config, is_quiet: bool = False) -> None:
        """With `is_quiet`, uvicorn's lines about the progress of the startup are not logged."""
        # The task in which the app runs its lifespan.
        self.task: asyncio.Task[Any] | None = None
        self._app = config.loaded_app
        self._error: BaseException | None = None
        self._is_over = False
        self._log = _LifespanLog(is_quiet)
        config = copy.copy(config)
        config.loaded_app = self._call_app
        self._inner = _uvicorn.make_lifespan(config, self._log)
        self.state: dict[str, Any] = self._inner.state

    @property
    def is_running(self) -> bool:
        """Whether the app supports lifespans, and has not left its own yet."""
        return self.task is not None and not self.task.done()

    async def start(self) -> None:
        """Run the startup, and raise whatever has kept the app from starting."""
        held = self._log.held_errors = []
        await self._step(self._inner.startup())
        if _uvicorn.has_failed(self._inner):
            assert self.task is not None
            await asyncio.wait([self.task], timeout=_RAISE_SECONDS)
            error = self._error
            await self._end()
            # The last line is uvicorn's "Exiting.", which is not what a worker's failure means.
            raise error or LifespanError("\n".join(held[:-1]) or "the startup failed")
        self._log.held_errors, self._error = None, None

    async def stop(self, is_quiet: bool = False) -> bool:
        """Run the shutdown, and return whether it was clean."""
        self._log.is_quiet = is_quiet
        await self._step(self._inner.shutdown())
        is_clean = self._error is None and not _uvicorn.has_failed(self._inner)
        if self._error is not None and not self._log.has_logged_an_error:
            logger.error("The application's lifespan failed.", exc_info=self._error)
        await self._end()
        return is_clean

    async def _step(self, step: Awaitable[None]) -> None:
        try:
            await step
        except asyncio.CancelledError:  # The caller has given up, so the app is to do so too.
            await self._end()
            raise

    async def _call_app(self, scope: Scope, receive: Receive, send: Send) -> None:
        self.task = asyncio.current_task()
        try:
            await self._app(scope, receive, send)
        except BaseException as error:
            if not self._is_over:
                self._error = error
                raise

    async def _end(self) -> None:
        """Cancel an app that waits for another event, and let go of it, for it may be unloaded."""
        self._is_over, self._error = True, None
        if self.task is not None and self.task.cancel():
            await asyncio.sleep(0)
        del self._app, self._inner


class _LifespanLog(logging.LoggerAdapter[logging.Logger]):
    """What uvicorn's lifespan logs to. During the startup it holds errors back."""

    def __init__(self, is_quiet: bool) -> None:
        super().__init__(logger)
        self.is_quiet = is_quiet
        self.held_errors: list[str] | None = None
        self.has_logged_an_error = False

    def info(self, msg: object, *args: object, **kwargs: Any) -> None:
        if not self.is_quiet:
            logger.info(msg, *args, **kwargs)

    def error(self, msg: object, *args: object, **kwargs: Any) -> None:
        if self.held_errors is not None:
            self.held_errors.append(str(msg))
        else:
            self.has_logged_an_error = True
            logger.error(msg, *args, **kwargs)

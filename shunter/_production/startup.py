"""Starts the app in a worker. Failures are raised, not logged: all workers would log the same."""

import importlib
import logging
import os
import traceback
from typing import Any

import uvicorn

from .. import _uvicorn
from .._app.importing import announce_app, import_app
from .._errors import StartupError

_SERVER_FILES = (
    "<frozen importlib",
    *(os.path.dirname(file) + os.sep for file in (importlib.__file__, uvicorn.__file__)),
    os.path.dirname(os.path.dirname(__file__)) + os.sep,
)


def import_or_fail(name: str) -> Any:
    try:
        return import_app(name)
    except _uvicorn.ImportFromStringError as error:
        raise StartupError(f"Error loading ASGI app. {error}") from None


def load_config(config: uvicorn.Config, name: str) -> None:
    announce_app(name)
    found: Any = config.app
    if config.factory and callable(found):
        config.app, config.factory = found(), False
        name += "()"
    if not callable(config.app):
        raise StartupError(
            f"Error loading ASGI app. {name} is of type {type(config.app).__name__}, which cannot"
            " be called."
        )
    _uvicorn.load(config)


async def start_lifespan(config: uvicorn.Config) -> Any:
    notes = _StartupErrorCollector(logging.getLogger("uvicorn.error"))
    lifespan = _uvicorn.make_lifespan(config, notes)
    await lifespan.startup()
    if _uvicorn.has_failed(lifespan):
        # The last note is uvicorn's "Exiting.", which is not so if older workers still serve.
        raise StartupError("\n".join(["Application startup failed.", *notes.errors[:-1]]).rstrip())
    notes.is_starting = False
    return lifespan


def describe_failure(error: BaseException, name: str) -> str:
    if isinstance(error, StartupError):
        return str(error)
    return f"Error loading ASGI app {name}.\n{_app_traceback(error)}"


def _app_traceback(error: BaseException) -> str:
    report = traceback.TracebackException.from_exception(error)
    report.stack[:] = [
        frame for frame in report.stack if not frame.filename.startswith(_SERVER_FILES)
    ]
    return "".join(report.format()).rstrip()


class _StartupErrorCollector(logging.LoggerAdapter[logging.Logger]):
    def __init__(self, logger: logging.Logger) -> None:
        super().__init__(logger)
        self.errors: list[str] = []
        self.is_starting = True

    def error(self, msg: object, *args: object, exc_info: Any = None, **kwargs: Any) -> None:
        if self.is_starting:
            self.errors.append(_app_traceback(exc_info) if exc_info else str(msg))
        else:
            self.logger.error(msg, *args, exc_info=exc_info, **kwargs)

"""Words a worker's failure to start. The main process logs it, once for all workers."""

import importlib
import os
import traceback

from .._app.starting import LifespanError
from .._errors import StartupError
from .._uvicorn import UVICORN_FOLDER, ImportFromStringError

_SERVER_FILES = (
    "<frozen importlib",
    os.path.dirname(importlib.__file__) + os.sep,
    UVICORN_FOLDER,
    os.path.dirname(os.path.dirname(__file__)) + os.sep,
)


def describe_failure(error: BaseException, heading: str) -> str:
    if isinstance(error, StartupError):
        return str(error)
    if isinstance(error, ImportFromStringError):
        return f"Error loading ASGI app. {error}"
    if isinstance(error, LifespanError):
        return f"{heading}\n{error}".rstrip()
    report = traceback.TracebackException.from_exception(error)
    report.stack[:] = [
        frame for frame in report.stack if not frame.filename.startswith(_SERVER_FILES)
    ]
    return "".join([f"{heading}\n", *report.format()]).rstrip()

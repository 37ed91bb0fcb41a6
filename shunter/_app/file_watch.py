"""How an application in a worker asks the --reload server to watch files for it."""

import logging
import os
from collections.abc import Callable
from typing import NamedTuple

from .._libraries import reloader_internals

logger = logging.getLogger("uvicorn.error")


class Watched(NamedTuple):
    """The files whose changes the application wants to hear of, before any reload."""

    # Each is a folder and a pattern for Path.glob.
    globs: frozenset[tuple[str, str]]
    files: frozenset[str]
    includes_modules: bool


class FileWatch(NamedTuple):
    watched: Watched
    # Called in a thread with a file that has changed, and with whether the import or a cache has
    # kept its content. It returns True if the application needs no reload for that change.
    on_change: Callable[[str, bool], bool]


# Set by the application as it loads.
current: FileWatch | None = None


def offer(paths: list[str], host: reloader_internals.Host) -> bool:
    """Tell the application of changed files, and return whether it has handled them all."""
    inputs = host.project.inputs

    def is_kept(path: str) -> bool:
        was_read = any(
            isinstance(it, reloader_internals.FileSeen)
            for it in inputs.states.observations_of([path])
        )
        return was_read and path not in inputs.templates

    try:
        return current is not None and all(
            current.on_change(path, is_kept(os.path.normpath(path))) for path in paths
        )
    except Exception:
        logger.exception("The application failed to handle a changed file, so it is reloaded")
        return False

"""What a new process takes over from the one that asked for it."""

from __future__ import annotations

import contextlib
import os
import resource
import sys
import time
from typing import Any

from ._descriptors import standard_streams


def capture() -> dict[str, Any]:
    try:
        folder = os.getcwd()
    except FileNotFoundError:
        folder = None
    return {
        "path": [os.fspath(each) + "" for each in sys.path if isinstance(each, str | os.PathLike)],
        "argv": [str(each) for each in sys.argv],
        "folder": folder,
        "environment": dict(os.environb),
        "streams": standard_streams(),
        "open_files": resource.getrlimit(resource.RLIMIT_NOFILE)[0],
        "write_bytecode": not sys.dont_write_bytecode,
    }


def adopt(surroundings: dict[str, Any]) -> None:
    """All but the streams, which come as descriptors."""
    if surroundings["folder"]:
        with contextlib.suppress(OSError):
            os.chdir(surroundings["folder"])
    sys.path[:] = surroundings["path"]
    sys.path_importer_cache.clear()  # It lists folders as they were when the template started.
    sys.argv[:] = surroundings["argv"]
    sys.dont_write_bytecode = not surroundings["write_bytecode"]
    with contextlib.suppress(ValueError, OSError):
        hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (surroundings["open_files"], hard))
    _set_environment(surroundings["environment"])


def _set_environment(wanted: dict[bytes, bytes]) -> None:
    present = dict(os.environb)
    if present != wanted:
        for name in present.keys() - wanted.keys():
            del os.environb[name]
        os.environb.update(wanted.items() - present.items())
        time.tzset()

"""What a new process takes over from the one that asked for it: path, folder and environment."""

from __future__ import annotations

import contextlib
import marshal
import os
import sys
import time

from .._cpython import environment
from .._transport.system import CAN_FORK, require_fork

if CAN_FORK:
    import resource

_adopted = b""


def capture() -> bytes:
    require_fork()
    try:
        folder = os.getcwd()
    except FileNotFoundError:
        folder = None
    settings = {
        "path": [
            "".join(os.fsdecode(each)) for each in sys.path if isinstance(each, str | os.PathLike)
        ],
        "argv": [str(each) for each in sys.argv],
        "folder": folder,
        "environment": environment(),
        "open_files": resource.getrlimit(resource.RLIMIT_NOFILE)[0],
        "write_bytecode": not sys.dont_write_bytecode,
    }
    return marshal.dumps(settings, 2)  # In this version, equal values give equal bytes.


def adopt(captured: bytes) -> None:
    global _adopted
    sys.path_importer_cache.clear()  # It lists folders as they were when the template started.
    if captured == _adopted:
        return
    _adopted, settings = captured, marshal.loads(captured)
    if settings["folder"]:
        with contextlib.suppress(OSError):
            os.chdir(settings["folder"])
    sys.path[:] = settings["path"]
    sys.argv[:] = settings["argv"]
    sys.dont_write_bytecode = not settings["write_bytecode"]
    with contextlib.suppress(ValueError, OSError):
        hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (settings["open_files"], hard))
    _set_environment(settings["environment"])


def _set_environment(wanted: dict[bytes, bytes]) -> None:
    present = environment()
    if present != wanted:
        for name in present.keys() - wanted.keys():
            del os.environb[name]
        os.environb.update(wanted.items() - present.items())
        time.tzset()

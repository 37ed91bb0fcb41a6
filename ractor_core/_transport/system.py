"""Whether this process can fork. The package also imports where none can, as on Windows."""

import functools
import os
import sys
from collections.abc import Callable

from .._errors import RactorError

CAN_FORK = hasattr(os, "fork")


def require_fork() -> None:
    if not CAN_FORK:
        raise RactorError(
            "ractors are forked processes, and this system has no os.fork():"
            " use Linux or macOS, or on Windows use WSL or Docker"
        )


def is_past_forking() -> bool:
    """Whether this is macOS, and the process has ever had a second thread, even in compiled code.

    Apple's libraries abort in a fork of such a process, although the thread may have ended.
    """
    if sys.platform == "darwin":
        try:
            return bool(_apples_thread_check()())
        except (ImportError, OSError, AttributeError):
            return True
    return False


@functools.cache
def _apples_thread_check() -> Callable[[], int]:
    import ctypes

    return ctypes.CDLL(None).pthread_is_threaded_np

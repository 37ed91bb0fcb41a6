"""Whether this system can run ractors. The package imports on one that cannot, such as Windows."""

import os

from .._errors import RactorError

CAN_FORK = hasattr(os, "fork")


def require_fork() -> None:
    if not CAN_FORK:
        raise RactorError(
            "ractors are forked processes, and this system has no os.fork():"
            " use Linux or macOS, or on Windows use WSL or Docker"
        )

"""Keeping the main process at work when file descriptors run short."""

import contextlib
import resource

_MOST_RESERVED = 128


def is_reserved(descriptor: int) -> bool:
    """Return whether this descriptor is one of the last, which no client should hold.

    The system always hands out the lowest free number, so the highest numbers are a reserve for
    starting workers and reading files. The soft limit is raised first, as far as that is allowed.
    """
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY or descriptor < soft - min(soft // 3, _MOST_RESERVED):
        return False
    if soft != hard:
        wanted = 2 * soft if hard == resource.RLIM_INFINITY else min(2 * soft, hard)
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
            return is_reserved(descriptor)
    return True

"""Waiting out a save that is still being written, or a checkout that is still going on."""

import os
import signal
import sys
import time
from collections.abc import Iterator

from .states import FileStates, signature

# A file that was emptied or removed is likely about to be written again.
_EMPTIED_SECONDS = 1.0
_REMOVED_SECONDS = 0.2
# When several files change, more may follow.
_BURST_SECONDS = 0.03
_WRITER_SECONDS = 3.0
_POLL_SECONDS = 0.002


def _is_open_for_writing(path: str) -> bool:
    """Whether any process has the file open for writing, in which case Linux refuses a lease."""
    if sys.platform != "linux":
        return False
    import fcntl

    try:
        descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    except OSError:
        return False
    try:
        # A writer that comes while we hold the lease signals us. The default, SIGIO, would kill.
        fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    finally:
        os.close(descriptor)
    return False


def _is_checking_out(path: str) -> bool:
    """Whether git seems to be changing the working tree that has this file."""
    folder = os.path.dirname(path)
    while not os.path.isdir(os.path.join(folder, ".git")):
        folder, name = os.path.split(folder)
        if not name:
            return False
    lock = signature(os.path.join(folder, ".git", "index.lock"))
    # A lock that has stood for long belongs to a commit message being typed, or to a crash.
    return lock is not None and time.time() - lock[0] / 1e9 < _WRITER_SECONDS


def _quiet_needed(states: FileStates, changed: set[str]) -> float:
    """Return how many seconds these files must stay unchanged for the save to count as done."""
    if _is_checking_out(min(changed)) or any(map(_is_open_for_writing, changed)):
        return _WRITER_SECONDS
    now = [signature(path) for path in changed if states.had_content(path)]
    if any(seen is not None and seen[2] == 0 for seen in now):
        return _EMPTIED_SECONDS
    if None in now:
        return _REMOVED_SECONDS
    return _BURST_SECONDS if len(changed) > 1 else 0


def settle(states: FileStates, changed: set[str], patience: float = 0) -> Iterator[float]:
    """Yield the pauses to make until the changes look complete, keeping `changed` up to date.

    They must also have stood for `patience` seconds.
    """
    began = quiet_since = time.monotonic()
    last = None
    while changed:
        state = {path: signature(path) for path in changed}
        now = time.monotonic()
        if state != last:
            last, quiet_since = state, now
        has_settled = now - quiet_since >= max(_quiet_needed(states, changed), patience)
        if has_settled or now - began > _WRITER_SECONDS + 2 * patience:
            return
        yield _POLL_SECONDS
        latest = states.changed()
        changed.clear()
        changed.update(latest)

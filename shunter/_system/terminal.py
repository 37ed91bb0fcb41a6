"""The terminal that the server was started in: noticing that it has closed, and its echo."""

import asyncio
import contextlib
import errno
import os
import termios
import time
from collections.abc import Callable, Iterator

_POLL_SECONDS = 0.5
# A SIGHUP and the loss of the terminal belong together if they are no further apart than this.
# Either may come first: a shell passes SIGHUP on to its jobs before it exits.
_HANG_UP_SECONDS = 2.0
_LOCAL_MODES = 3  # In what termios.tcgetattr() returns.


def _has_terminal() -> bool:
    try:
        os.close(os.open("/dev/tty", os.O_RDONLY | os.O_NOCTTY | os.O_NONBLOCK))
    except OSError as error:
        return error.errno in (errno.EMFILE, errno.ENFILE, errno.ENOMEM)  # these say nothing of it
    return True


class HangUpDetector:
    """Tells the SIGHUP of a closing terminal from that of `kill -HUP`.

    It is not enough that the terminal is gone: a server that was left running in the background
    has lost its terminal long ago, and `kill -HUP` must still reach it.
    """

    def __init__(self, on_request: Callable[[], object], on_hang_up: Callable[[], object]) -> None:
        self._on_request, self._on_hang_up = on_request, on_hang_up
        self._has_terminal = _has_terminal()
        self._lost_at = self._signalled_at = -float("inf")
        self._has_hung_up = False
        self._poll()

    def on_sighup(self) -> None:
        self._signalled_at = time.monotonic()
        if not self._look():
            self._on_request()

    def _poll(self) -> None:
        self._look()
        if self._has_terminal:
            asyncio.get_running_loop().call_later(_POLL_SECONDS, self._poll)

    def _look(self) -> bool:
        """Return whether the last SIGHUP was a hang-up. The first of those is reported."""
        if self._has_terminal and not _has_terminal():
            self._has_terminal, self._lost_at = False, time.monotonic()
        is_hang_up = abs(self._lost_at - self._signalled_at) < _HANG_UP_SECONDS
        if is_hang_up and not self._has_hung_up:
            self._has_hung_up = True
            self._on_hang_up()
        return is_hang_up


@contextlib.contextmanager
def restoring_echo() -> Iterator[None]:
    """Turn the terminal's echo on again afterwards, if it was on before and has been left off.

    pdb turns it off while it prompts, and a worker that is killed there cannot turn it back on.
    """
    before = _modes_if_in_foreground()
    try:
        yield
    finally:
        after = _modes_if_in_foreground()
        if before and after and before[_LOCAL_MODES] & ~after[_LOCAL_MODES] & termios.ECHO:
            with contextlib.suppress(termios.error):
                termios.tcsetattr(0, termios.TCSANOW, before)


def _modes_if_in_foreground() -> "termios._AttrReturn | None":
    """While the server is in the background, the terminal's modes are another program's."""
    with contextlib.suppress(OSError, termios.error):
        if os.tcgetpgrp(0) == os.getpgrp():
            return termios.tcgetattr(0)
    return None

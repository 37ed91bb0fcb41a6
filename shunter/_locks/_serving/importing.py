"""Gets a report from a worker that is still importing its application.

A reporter thread would prevent checkpoints during the import, so a signal handler answers instead.
"""

import asyncio
import contextlib
import os
import signal
from collections.abc import Callable, Iterator
from types import FrameType

from ..._libraries import interlock_internals, reloader_internals
from .._frames.stacks import StackReader
from .._gathering.threads import is_stopped_in_debugger
from .._report import WorkerReport

# SIGURG is ignored by default, so it cannot kill a process that has no handler yet. Windows lacks
# it, and has no workers to send it to.
_SIGNAL = getattr(signal, "SIGURG", 0)
_TIMEOUT_SECONDS = 0.5


@contextlib.contextmanager
def reporting_while_importing(send: Callable[[WorkerReport], None]) -> Iterator[None]:
    is_importing = True

    def report(number: int, innermost: FrameType | None) -> None:
        if not is_importing:  # another handler passes the signal on to the one that it found
            return
        with reloader_internals.Unobserved():
            frames = interlock_internals.outermost_first(innermost)
            stack, in_debugger = StackReader().read_live(frames), is_stopped_in_debugger(frames)
            send(WorkerReport(os.getpid(), in_debugger=in_debugger, blocking_stack=stack))

    if signal.getsignal(_SIGNAL) is not signal.SIG_DFL:  # someone else has a use for it
        yield
        return
    signal.signal(_SIGNAL, report)
    ours = _handler_in_c()
    try:
        yield
    finally:
        is_importing = False
        if signal.getsignal(_SIGNAL) is report and ours is not None and _handler_in_c() == ours:
            signal.signal(_SIGNAL, signal.SIG_DFL)


def _handler_in_c() -> int | None:
    """Return the address of the signal's real handler, or None if that cannot be known.

    `signal.getsignal` knows nothing of one that compiled code has installed, as Go's runtime does.
    """
    with reloader_internals.Unobserved(), contextlib.suppress(ImportError, AttributeError):
        import ctypes

        ask = ctypes.PYFUNCTYPE(ctypes.c_size_t, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
        return int(ask(_SIGNAL))
    return None


class ImportReports:
    """Asks an importing worker for its report, from the main process."""

    def __init__(self) -> None:
        self._waiters: set[asyncio.Future[WorkerReport]] = set()

    async def ask(self, pid: int) -> WorkerReport:
        waiter: asyncio.Future[WorkerReport] = asyncio.get_running_loop().create_future()
        self._waiters.add(waiter)
        try:
            os.kill(pid, _SIGNAL)
            return await asyncio.wait_for(waiter, _TIMEOUT_SECONDS)
        except (ProcessLookupError, TimeoutError):
            return WorkerReport(pid, answered=False)
        finally:
            self._waiters.discard(waiter)

    def deliver(self, report: WorkerReport) -> None:
        for waiter in self._waiters:
            if not waiter.done():
                waiter.set_result(report)

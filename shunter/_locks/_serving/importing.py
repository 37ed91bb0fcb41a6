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
    def report(number: int, innermost: FrameType | None) -> None:
        with reloader_internals.Unobserved():
            frames = interlock_internals.outermost_first(innermost)
            stack, in_debugger = StackReader().read_live(frames), is_stopped_in_debugger(frames)
            send(WorkerReport(os.getpid(), in_debugger=in_debugger, blocking_stack=stack))

    signal.signal(_SIGNAL, report)
    try:
        yield
    finally:
        if signal.getsignal(_SIGNAL) is report:
            signal.signal(_SIGNAL, signal.SIG_DFL)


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

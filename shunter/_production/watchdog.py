"""Finds the workers whose event loop is stuck."""

import asyncio
import logging
import math
from collections.abc import Callable

from .. import _locks
from .worker_handle import Stage, WorkerProcess

logger = logging.getLogger("uvicorn.error")

_CHECK_SECONDS = 0.25
_RECHECK_SECONDS = 1
# With a limit that the user has set, a worker that is merely slow gets this many times as long.
_KILL_FACTOR = 3
_DEFAULT_LIMIT = 5
# With no limit set, a handler may block for minutes, as it may under uvicorn.
_PATIENCE_SECONDS = 600
# Each worker that is left to finish keeps its memory, so their number has a bound too.
_MOST_LEFT = 8
_MOST_LEFT_PER_WORKER = 2


class Watchdog:
    """Has each stuck worker replaced, and kills it if it stays stuck."""

    def __init__(self, limit: float | None, pool_size: Callable[[], int]) -> None:
        """`limit` is --timeout-worker-healthcheck, or None if that was not given."""
        self._is_patient = limit is None
        self._limit = _DEFAULT_LIMIT if limit is None else limit
        self._kill_after = _PATIENCE_SECONDS if limit is None else limit * _KILL_FACTOR
        self._pool_size = pool_size
        # The workers that are left to finish, in the order in which they first got stuck.
        self._left: list[WorkerProcess] = []

    def patience_with(self, worker: WorkerProcess) -> float:
        """Return the seconds that this worker's requests get at least, when it is replaced."""
        return _PATIENCE_SECONDS if worker in self._left else 0

    async def watch(self, worker: WorkerProcess) -> None:
        while self._limit:
            report = await _until_stuck(worker, self._limit)
            logger.error(
                "The event loop of worker %d has been stuck for %g s"
                " (--timeout-worker-healthcheck).%s\n%s",
                worker.pid,
                self._limit,
                " Starting its successor." if worker.stage is Stage.SERVING else "",
                _locks.render_text([report]).rstrip(),
            )
            was_due, worker.needs_replacement = worker.needs_replacement, True
            if self._is_patient and worker not in self._left:
                self._leave_to_finish(worker)
            if await _confirm_stuck(worker, self._kill_after - self._limit):
                logger.error(
                    "Worker %d is still stuck after %g s. Killing it.", worker.pid, self._kill_after
                )
                worker.kill()
                return
            if self._is_patient and worker.stage is Stage.SERVING and not was_due:
                # No successor has taken over. Perhaps none can, while this worker has some port.
                logger.info("Worker %d runs again, and needs no successor.", worker.pid)
                worker.needs_replacement = False
                self._left = [it for it in self._left if it is not worker]

    def _leave_to_finish(self, worker: WorkerProcess) -> None:
        self._left = [*(it for it in self._left if it.stage is not Stage.ENDED), worker]
        most = max(_MOST_LEFT, _MOST_LEFT_PER_WORKER * self._pool_size())
        while len(self._left) > most:
            first = self._left.pop(0)
            logger.error(
                "More than %d workers have got stuck and not finished. Killing the first, %d.",
                most,
                first.pid,
            )
            first.kill()


async def _until_stuck(worker: WorkerProcess, seconds: float) -> _locks.WorkerReport:
    while (report := await _confirm_stuck(worker, seconds)) is None:
        pass
    return report


async def _confirm_stuck(worker: WorkerProcess, seconds: float) -> _locks.WorkerReport | None:
    """Return the worker's report if it is stuck for `seconds`, or None as soon as it moves."""
    heartbeat = worker.heartbeat
    if not await _makes_no_progress(worker, heartbeat, seconds):
        return None
    report = await worker.report()
    if report.in_debugger:
        logger.debug("Worker %d is stopped in a debugger. Leaving it alone.", worker.pid)
        while await _makes_no_progress(worker, heartbeat, seconds):
            if not (await worker.report()).in_debugger:
                break
        return None
    # The heartbeat lags, so a worker that shows no blocking line may have just come free.
    if not report.blocking_stack and not await _makes_no_progress(
        worker, heartbeat, _RECHECK_SECONDS
    ):
        return None
    return report if worker.heartbeat == heartbeat else None


async def _makes_no_progress(worker: WorkerProcess, heartbeat: int, seconds: float) -> bool:
    # Count checks, not clock time, so that suspending the whole server gets no worker killed.
    for _ in range(math.ceil(seconds / _CHECK_SECONDS)):
        await asyncio.sleep(_CHECK_SECONDS)
        if worker.heartbeat != heartbeat or worker.ready_at is None or worker.has_finished:
            return False
    return True

"""Finds the workers whose event loop is stuck."""

import asyncio
import logging
import math

from .. import _locks
from .worker_handle import Stage, WorkerProcess

logger = logging.getLogger("uvicorn.error")

_CHECK_SECONDS = 0.25
_RECHECK_SECONDS = 1
# A worker that is merely slow gets this many times the limit to finish what it is doing.
_KILL_FACTOR = 3


async def watch(worker: WorkerProcess, limit: float) -> None:
    """Have the worker replaced once it is stuck for `limit` seconds, and kill it if it stays so."""
    while limit:
        report = await _until_stuck(worker, limit)
        logger.error(
            "The event loop of worker %d has been stuck for %g s (--timeout-worker-healthcheck).%s"
            "\n%s",
            worker.pid,
            limit,
            " Starting its successor." if worker.stage is Stage.SERVING else "",
            _locks.render_text([report]).rstrip(),
        )
        worker.needs_replacement = True
        if await _confirm_stuck(worker, limit * (_KILL_FACTOR - 1)):
            seconds = limit * _KILL_FACTOR
            logger.error("Worker %d is still stuck after %g s. Killing it.", worker.pid, seconds)
            worker.kill()
            return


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

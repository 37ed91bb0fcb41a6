"""Finds the workers whose event loop is stuck."""

import asyncio
import logging
import math

from .. import _locks
from .worker_handle import Stage, WorkerHandle

logger = logging.getLogger("uvicorn.error")

_LOOK_SECONDS = 0.25
_SECONDS_OF_DOUBT = 1
# A worker that is merely slow gets this many times the limit to finish what it is doing.
_KILL_FACTOR = 3


async def watch(worker: WorkerHandle, limit: float) -> None:
    """Mark the worker unfit once it is stuck for `limit` seconds, and kill it if it stays so."""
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
        worker.unfit = True
        if await _confirm_stuck(worker, limit * (_KILL_FACTOR - 1)):
            seconds = limit * _KILL_FACTOR
            logger.error("Worker %d is still stuck after %g s. Killing it.", worker.pid, seconds)
            worker.kill()
            return


async def _until_stuck(worker: WorkerHandle, seconds: float) -> _locks.WorkerReport:
    while (report := await _confirm_stuck(worker, seconds)) is None:
        pass
    return report


async def _confirm_stuck(worker: WorkerHandle, seconds: float) -> _locks.WorkerReport | None:
    """The worker's report if it stands still for `seconds`, or None as soon as it moves."""
    pulse = worker.pulse
    if not await _stands_still(worker, pulse, seconds):
        return None
    report = await worker.report()
    if report.in_debugger:
        logger.debug("Worker %d is stopped in a debugger. Leaving it alone.", worker.pid)
        while await _stands_still(worker, pulse, seconds):
            if not (await worker.report()).in_debugger:
                break
        return None
    # The pulse lags, so a worker that shows no blocking line may have just come free.
    if not report.blocking_stack and not await _stands_still(worker, pulse, _SECONDS_OF_DOUBT):
        return None
    return report if worker.pulse == pulse else None


async def _stands_still(worker: WorkerHandle, pulse: int, seconds: float) -> bool:
    # Looks are counted, not clock time, so that suspending the whole server condemns nobody.
    for _ in range(math.ceil(seconds / _LOOK_SECONDS)):
        await asyncio.sleep(_LOOK_SECONDS)
        if worker.pulse != pulse or worker.ready_at is None or worker.has_finished:
            return False
    return True

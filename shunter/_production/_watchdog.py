"""Finds the workers whose event loop is stuck."""

import asyncio
import logging

from .. import _locks
from ._handle import Stage, Worker

logger = logging.getLogger("uvicorn.error")

_LOOK_SECONDS = 0.25
# A worker that is merely slow gets this many times the limit to finish what it is doing.
_KILL_FACTOR = 3


async def watch(worker: Worker, limit: float) -> None:
    """Mark the worker unfit once it is stuck for `limit` seconds, and kill it if it stays so."""
    # Looks are counted, not clock time, so that suspending the whole server condemns nobody.
    seconds = 0.0
    pulse = None
    reported = False
    while True:
        await asyncio.sleep(_LOOK_SECONDS)
        if worker.ready_at is None or worker.has_finished or worker.pulse != pulse:
            seconds, pulse, reported = 0, worker.pulse, False
            continue
        seconds += _LOOK_SECONDS
        if seconds < limit * (_KILL_FACTOR if reported else 1):
            continue

        report = await worker.report()
        if report.in_debugger or worker.pulse != pulse:
            seconds = 0
        elif reported:
            logger.error("Worker %d is still stuck after %g s. Killing it.", worker.pid, seconds)
            worker.kill()
            return
        else:
            logger.error(
                "The event loop of worker %d has been stuck for %g s (--timeout-worker-healthcheck)"
                ".%s\n%s",
                worker.pid,
                seconds,
                " Starting its successor." if worker.stage is Stage.SERVING else "",
                _locks.render_text([report]).rstrip(),
            )
            worker.unfit = reported = True

"""The one way to take, await and give up a hold, with a blocking and an async driver.

`acquiring` and `releasing` are generators. Each time one must sleep it yields a wait and the
longest sleep; its driver sleeps, and throws in whatever interrupted it.
"""

import asyncio
import contextlib
import logging
import time
from collections.abc import Generator

from . import _graph
from ._errors import DeadlockError
from ._graph import Resource, Wait
from ._holds import Hold, innermost, mutex
from ._reports.messages import describe_cycle, describe_long_wait, describe_timeout
from ._reports.snapshot import snapshot_around

LONG_WAIT_SECONDS = 5.0

Sleeps = Generator[tuple[Wait, float | None], None, None]

logger = logging.getLogger("interlock")


def block(sleeps: Sleeps) -> None:
    """Drive `acquiring` or `releasing` by blocking the calling thread."""
    with contextlib.closing(sleeps):
        step = next(sleeps, None)
        while step is not None:
            try:
                step[0].sleep(step[1])
            except BaseException as error:
                step = _throw(sleeps, error)
            else:
                step = next(sleeps, None)


async def suspend(sleeps: Sleeps) -> None:
    """Drive `acquiring` or `releasing` by suspending the calling task."""
    with contextlib.closing(sleeps):
        step = next(sleeps, None)
        while step is not None:
            try:
                await step[0].asleep(step[1])
            except BaseException as error:
                step = _throw(sleeps, error)
            else:
                step = next(sleeps, None)


def _throw(sleeps: Sleeps, error: BaseException) -> tuple[Wait, float | None] | None:
    try:
        return sleeps.throw(error)
    except StopIteration:
        return None


def acquiring(resource: Resource, hold: Hold, blocking: bool, timeout: float | None) -> Sleeps:
    wait = None
    try:
        with mutex:
            if not resource.try_take(hold):
                wait = Wait(resource, hold, blocking)
                if timeout is not None and not timeout > 0:
                    raise TimeoutError(describe_timeout(wait, timeout))
                resource.enqueue(wait)
                _refuse_cycle(wait)
            settle(resource)
        if wait is not None:
            yield from _until_granted(wait, timeout)
        innermost.set(hold)
    except BaseException as error:
        rejoining = None
        with mutex:
            has_given_way = wait is not None and (wait.queue is not None or wait.error is not None)
            if wait is not None and wait.queue is not None:
                resource.dequeue(wait)
            if hold.live:  # granted just as the caller gave up
                has_given_way = True
                resource.give_up(hold)
            if has_given_way and isinstance(error, Exception | asyncio.CancelledError):
                rejoining = resource.rejoin(hold, blocking)
            settle(resource)
        if rejoining is not None:
            yield from _rejoining(rejoining, None)
        raise


def releasing(
    resource: Resource, hold: Hold, blocking: bool, timeout: float | None = None
) -> Sleeps:
    with mutex:
        if not hold.live:
            raise RuntimeError(f"cannot release {hold.kind}: it is not held")
        resource.give_up(hold)
        rejoining = resource.rejoin(hold, blocking)
        settle(resource)
    if rejoining is not None:
        yield from _rejoining(rejoining, timeout)


def settle(resource: Resource) -> None:
    """Grant the waits that can now go on, and fail those that have become deadlocked.

    Call it under the mutex after every change of state, so that no wake-up is lost.
    """
    resource.admit_waiters()
    # A grant normally creates no cycle, because its receiver goes on running. The exception is a
    # receiver whose event loop is stuck in a blocking wait, so those waits are checked again.
    for wait in _graph.frozen_waits():
        try:
            if wait.queue is not None:
                _refuse_cycle(wait)
        except DeadlockError as error:
            wait.error = error
            wait.wake()
            wait.resource.admit_waiters()


def _refuse_cycle(wait: Wait) -> None:
    cycle = _graph.find_cycle(wait)
    if cycle is not None:
        wait.resource.dequeue(wait)
        raise DeadlockError(describe_cycle(cycle))


def _rejoining(wait: Wait, timeout: float | None) -> Sleeps:
    """Wait for the load or unload to which the caller gave way.

    A cancelled task still runs its `finally` blocks, so the cancellation is kept until it may.
    Ctrl-C is not: whoever presses it wants out, even of a load that never ends.
    """
    cancelled = None
    try:
        with mutex:
            if wait.queue is not None:
                _refuse_cycle(wait)
        while not wait.granted:
            try:
                yield from _until_granted(wait, timeout)
            except asyncio.CancelledError as error:
                cancelled = cancelled or error
    finally:
        with mutex:
            if wait.queue is not None:
                wait.resource.dequeue(wait)
            settle(wait.resource)
    if cancelled is not None:
        raise cancelled


def _until_granted(wait: Wait, timeout: float | None) -> Sleeps:
    is_long = False
    while not wait.granted:
        if wait.error is not None:
            raise wait.error
        waited = time.monotonic() - wait.since
        if timeout is not None and waited >= timeout:
            raise TimeoutError(describe_timeout(wait, timeout))
        if not is_long and waited >= LONG_WAIT_SECONDS:
            is_long = True
            _report_long_wait(wait)
            continue
        limits = [] if is_long else [LONG_WAIT_SECONDS]
        if timeout is not None:
            limits.append(timeout)
        yield wait, min(limits) - waited if limits else None


def _report_long_wait(wait: Wait) -> None:
    """Log the owners and their stacks, once for all who are waiting for this resource."""
    resource = wait.resource
    with mutex:
        if resource.reported or wait.queue is None:
            return
        resource.reported = {other for other in _graph.waits if other.resource is resource}
    logger.warning("%s", describe_long_wait(wait, snapshot_around(wait)))

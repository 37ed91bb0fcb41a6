import asyncio
import time

import pytest

from ractor_core import Atomic, Lock, Port, Ractor, RactorError
from tests.ractor_core.support import in_threads


def test_a_lock_keeps_out_ractors_and_threads():
    lock, cell = Lock(), Atomic(0)

    def count():
        for _ in range(100):
            with lock:
                cell.set(cell.get() + 1)

    ractors = [Ractor(count) for _ in range(2)]
    in_threads(count, 2)
    for ractor in ractors:
        ractor.join()
    assert cell.get() == 400


def test_a_lock_is_free_again_when_its_holder_is_killed(start):
    lock, holding = Lock(), Port()
    holder = start(lambda: [lock.acquire(), holding.send(None), time.sleep(60)])
    holding.receive()
    assert lock.locked()
    with pytest.raises(TimeoutError):
        lock.acquire(timeout=0.01)
    with pytest.raises(RactorError, match="does not hold"):
        lock.release()
    holder.kill()
    with lock, pytest.raises(RactorError, match="held here already"):
        lock.acquire()
    assert lock.acquire(timeout=0)


def test_tasks_get_a_lock_in_turn_and_a_cancelled_one_leaves_the_queue():
    lock, order = Lock(), []

    async def take(name):
        async with lock:
            order.append(name)

    async def main():
        async with lock:
            tasks = [asyncio.create_task(take(name)) for name in "abc"]
            await asyncio.sleep(0)
            tasks[1].cancel()
        await asyncio.wait(tasks)

    asyncio.run(main())
    assert order == ["a", "c"]
    assert not lock.locked()

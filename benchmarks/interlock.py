"""Time per owner with 1,000 and with 10,000 waiting tasks, beside asyncio.Lock's."""

import asyncio
import gc
import time

from interlock import Interlock, Lock

SIZES = (1_000, 10_000)
ROUNDS = 3


async def queue_up(count, blocker, *blocks, cancel=False):
    """Hold `blocker` until `count` tasks wait behind it, then let them through or cancel them."""
    started = asyncio.Event()

    async def enter(blocks):
        async with blocks[0]():
            if blocks[1:]:
                await asyncio.sleep(0)
                await enter(blocks[1:])

    async def wait():
        await started.wait()
        await enter(blocks)

    # Made first, so that they inherit no hold.
    tasks = [asyncio.create_task(wait()) for _ in range(count)]
    async with blocker():
        started.set()
        for _ in range(len(blocks) + 1):
            await asyncio.sleep(0)
        if cancel:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
    await asyncio.wait(tasks)
    assert all(task.cancelled() if cancel else task.exception() is None for task in tasks)


def scenarios():
    guard, lock, plain = Interlock(), Lock("one"), asyncio.Lock()
    return {
        "asyncio.Lock (the peer)": lambda n: queue_up(n, lambda: plain, lambda: plain),
        "runners behind an unload": lambda n: queue_up(n, guard.unloading, guard.running),
        "the same, cancelled": lambda n: queue_up(n, guard.unloading, guard.running, cancel=True),
        "runners that load": lambda n: queue_up(n, guard.running, guard.running, guard.loading),
        "runners that unload": lambda n: queue_up(n, guard.running, guard.running, guard.unloading),
        "runners behind a Lock": lambda n: queue_up(n, lambda: lock, guard.running, lambda: lock),
    }


async def per_owner(scenario, count):
    """With Python's collector, and without: only the larger crowd sets off full collections."""
    figures = []
    for set_collector in (gc.enable, gc.disable):
        set_collector()
        rounds = []
        for _ in range(ROUNDS):
            gc.collect()
            began = time.thread_time()
            await scenario(count)
            rounds.append(time.thread_time() - began)
        figures.append(min(rounds) / count)
    return figures


async def snapshot_per_owner(count):
    guard, done = Interlock(), asyncio.Event()

    async def run():
        async with guard.running():
            await done.wait()

    async def look(_):
        assert len(guard.snapshot()) == count

    tasks = [asyncio.create_task(run()) for _ in range(count)]
    await asyncio.sleep(0)
    seconds = await per_owner(look, count)
    done.set()
    await asyncio.wait(tasks)
    return seconds


def show(name, few, many):
    times = f"{few[0] * 1e6:9.1f} µs {many[0] * 1e6:9.1f} µs"
    print(f"{name:26} {times} {many[0] / few[0]:7.2f} {many[1] / few[1]:12.2f}")


async def main():
    print(f"{'time per owner':26} {SIZES[0]:12,} {SIZES[1]:12,}   ratio   without gc")
    for name, scenario in scenarios().items():
        show(name, *[await per_owner(scenario, count) for count in SIZES])
    show("snapshot()", *[await snapshot_per_owner(count) for count in SIZES])


if __name__ == "__main__":
    asyncio.run(main())

import asyncio
import contextvars
import gc
import threading
import weakref

import pytest
import uvloop

from interlock import DeadlockError, _waiting
from tests.interlock.support import (
    Holder,
    awaiting,
    enter,
    in_loop,
    is_free,
    spawn,
    until_awaiting,
    visit,
)


def stranger(coroutine, name=None):
    """A task that inherits no hold."""
    return asyncio.create_task(coroutine, name=name, context=contextvars.Context())


@in_loop
async def test_tasks_and_to_thread_calls_share_the_hold_that_they_inherit(interlock):
    def load():
        with interlock.running(timeout=0), interlock.loading(timeout=0):
            return len(interlock.snapshot())

    async with interlock.running():
        unloader = stranger(enter(interlock.unloading()))
        await until_awaiting(interlock, "unloading")
        await asyncio.create_task(enter(interlock.running(timeout=0), interlock.loading(timeout=0)))
        assert await asyncio.to_thread(load) == 2
    await unloader


@in_loop
async def test_a_childs_own_block_outlives_its_parents(interlock):
    leave = asyncio.Event()
    async with interlock.running():
        child = asyncio.create_task(enter(interlock.running(), then=leave.wait))
        await asyncio.sleep(0)
    assert not is_free(interlock)
    leave.set()
    await child


@in_loop
async def test_a_context_inherited_from_an_ended_hold_shares_nothing(interlock):
    async with interlock.running():
        late = asyncio.create_task(enter(interlock.running(timeout=0)))
    async with interlock.unloading():
        with pytest.raises(TimeoutError):
            await late


@in_loop
async def test_tasks_of_one_execution_take_turns_to_load(interlock):
    events = []

    async def load():
        async with interlock.loading():
            events.append("in")
            await asyncio.create_task(enter(interlock.loading(timeout=0)))
            events.append("out")

    async with interlock.running():
        await asyncio.gather(load(), load())
    assert events == ["in", "out", "in", "out"]


@in_loop
async def test_a_permit_in_a_worker_thread_covers_its_execution(interlock):
    def endpoint():
        with interlock.permit_concurrent_loads():
            return visit(interlock.running(), interlock.loading()).result()

    async with interlock.running():
        assert await asyncio.to_thread(endpoint) is None


@pytest.mark.parametrize("kind", ["loading", "unloading"])
@in_loop
async def test_a_blocking_acquire_that_would_wait_for_its_own_loop_raises_at_once(interlock, kind):
    leave = asyncio.Event()
    other = stranger(enter(interlock.running(), then=leave.wait), name="other")
    await asyncio.sleep(0)
    with pytest.raises(DeadlockError, match=r"(?s)other holds running.*use `async with`"):
        getattr(interlock, kind)().__enter__()
    leave.set()
    await other


@in_loop
async def test_so_does_one_that_would_wait_for_it_by_way_of_a_thread(interlock):
    leave = asyncio.Event()
    other = stranger(enter(interlock.running(), then=leave.wait))
    await asyncio.sleep(0)
    unloader = visit(interlock.unloading())
    awaiting(interlock, "unloading")
    with pytest.raises(DeadlockError, match="event loop"), interlock.running():
        pass
    leave.set()
    await other
    unloader.result()


@in_loop
async def test_a_blocking_acquire_on_a_loop_may_wait_for_a_thread(interlock):
    with Holder(interlock.running()) as runner:
        queued = stranger(enter(interlock.loading()))
        await until_awaiting(interlock, "loading")
        spawn(lambda: (awaiting(interlock, "loading", 2), runner.leave()))
        with interlock.loading():
            assert not queued.done()
    await queued


@in_loop
async def test_a_blocked_loop_is_freed_if_one_of_its_tasks_gets_in_its_way_later(interlock):
    with Holder(interlock.running()) as runner:
        loader = stranger(enter(interlock.loading()))
        await until_awaiting(interlock, "loading")
        spawn(lambda: (awaiting(interlock, "unloading"), runner.leave()))
        with pytest.raises(DeadlockError), interlock.unloading():
            pass
    await loader


@in_loop
async def test_a_cancelled_unload_lets_the_runners_behind_it_in(interlock):
    async with interlock.running():
        unloader = stranger(enter(interlock.unloading()))
        runner = stranger(enter(interlock.running()))
        await until_awaiting(interlock, "running")
        unloader.cancel()
        await runner
    assert unloader.cancelled()


@in_loop
async def test_a_cancellation_at_the_end_of_a_permit_is_kept_until_the_load_ends(interlock):
    leave = asyncio.Event()
    task = stranger(
        enter(interlock.running(), interlock.permit_concurrent_loads(), then=leave.wait)
    )
    await asyncio.sleep(0)
    async with interlock.loading():
        leave.set()
        await until_awaiting(interlock, "running")
        task.cancel()
        await asyncio.wait([task], timeout=0.02)
        assert not task.done()
    with pytest.raises(asyncio.CancelledError):
        await task


@in_loop
async def test_a_timeout_raises_timeout_error_and_a_long_wait_is_logged(
    interlock, caplog, monkeypatch
):
    monkeypatch.setattr(_waiting, "LONG_WAIT_SECONDS", 0)
    with Holder(interlock.loading()), pytest.raises(TimeoutError, match=r"running after 0\.02 s"):
        await enter(interlock.running(timeout=0.02))
    assert len(caplog.records) == 1


def test_several_loops_and_threads_share_one_interlock(interlock):
    events = []
    all_running = threading.Barrier(3)

    async def in_task():
        async with interlock.running():
            await asyncio.to_thread(all_running.wait)
            async with interlock.unloading():
                events.append("in")
                await asyncio.sleep(0.001)
                events.append("out")

    loops = [spawn(lambda: asyncio.run(in_task())), spawn(lambda: uvloop.run(in_task()))]
    with interlock.running():
        all_running.wait()
        awaiting(interlock, "unloading", 2)
    for loop in loops:
        loop.result()
    assert events == ["in", "out", "in", "out"]


def test_a_waiter_whose_loop_was_closed_is_passed_over(interlock):
    loop = asyncio.new_event_loop()
    loop.set_exception_handler(lambda loop, context: None)
    with Holder(interlock.running()):
        task = loop.create_task(enter(interlock.unloading()))
        loop.run_until_complete(until_awaiting(interlock, "unloading"))
        loop.close()
    assert is_free(interlock)
    task.get_coro().close()


@in_loop
async def test_a_task_that_starts_its_own_successor_builds_no_chain(interlock):
    ended = asyncio.Event()
    tasks = []

    async def generation(number):
        block = interlock.running()
        block.relation = "child"
        async with block:
            if number < 50:
                tasks.append(weakref.ref(asyncio.create_task(generation(number + 1))))
                await asyncio.sleep(0)
                return
            await asyncio.sleep(0)
            await asyncio.sleep(0)
            gc.collect()
            depth, hold = 0, block
            while hold := hold.outer:
                depth += 1
            tasks.append(depth)
        ended.set()

    await generation(0)
    await ended.wait()
    assert tasks.pop() <= 2
    assert sum(task() is not None for task in tasks) <= 2

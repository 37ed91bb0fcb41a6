"""Async code comes in more shapes than `async def`, and may run on more than one loop."""

import asyncio
import functools
import threading

import pytest

from executor import Executor
from tests.interlock.support import in_loop


def as_object(function):
    class Callable:
        async def __call__(self):
            return await function()

    return Callable()


def behind_a_sync_decorator(function):
    return functools.wraps(function)(lambda: function())


shapes = pytest.mark.parametrize("shape", [as_object, behind_a_sync_decorator, functools.partial])


@shapes
@in_loop
async def test_a_decorated_coroutine_runs_inside_an_execution(shape):
    executor = Executor()

    async def job():
        await asyncio.sleep(0)
        return executor.active

    assert await executor.wrap()(shape(job))()
    assert not executor.active


@shapes
@in_loop
async def test_a_local_and_a_cache_keep_the_awaited_value_and_never_the_coroutine(shape):
    executor, closed = Executor(), []

    async def connect():
        await asyncio.sleep(0)
        return object()

    local, cached = executor.local(shape(connect), closed.append), executor.cache(shape(connect))
    async with executor.wrap():
        for get in (cached, local.get):
            first, second = await asyncio.gather(*reversed([get(), get()]))
            assert first is second is await get()
    assert closed == [first]


@in_loop
async def test_loops_in_two_threads_of_one_execution_share_a_value_that_is_being_made():
    executor, waiting = Executor(), threading.Event()

    @executor.cache
    async def value():
        await asyncio.to_thread(waiting.wait)
        return object()

    async def on_another_loop():
        asyncio.get_running_loop().call_soon(waiting.set)
        return await asyncio.wait_for(value(), 20)

    async with executor.wrap():
        here, there = await asyncio.gather(
            value(), asyncio.to_thread(asyncio.run, on_another_loop())
        )
    assert here is there


@pytest.mark.parametrize("cancelled", [0, 1], ids=["the maker", "a waiter"])
@in_loop
async def test_one_askers_cancellation_leaves_the_value_to_the_others(cancelled):
    executor, go_on = Executor(), asyncio.Event()
    value = executor.cache(go_on.wait)
    async with executor.wrap():
        askers = [asyncio.create_task(value()) for _ in range(3)]
        await asyncio.sleep(0)
        askers[cancelled].cancel()
        await asyncio.wait([askers.pop(cancelled)])
        go_on.set()
        assert await asyncio.gather(*askers) == [True, True]


@pytest.mark.parametrize("register", ["to_run", "to_complete", "on_error"])
def test_a_generator_is_refused_as_a_callback_and_never_skipped(register):
    def blocking():
        yield

    async def suspending():
        yield

    for generator in (blocking, suspending):
        with pytest.raises(TypeError, match=f"{generator.__name__} would never run"):
            getattr(Executor(), register)(generator)

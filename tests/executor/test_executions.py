import asyncio
import contextvars
import inspect
import threading

import pytest

from executor._internal_api import has_running_ancestor
from tests.interlock.support import Holder, awaiting, in_loop, spawn, visit


def test_wrap_and_run_do_nothing_when_already_active(executor, events):
    assert not executor.active
    with executor.wrap():
        with executor.wrap():
            executor.run().complete()
        assert executor.active
    assert (events, executor.active) == (["run", "complete"], False)


def test_an_execution_completes_once(executor, events):
    execution = executor.run(label="job")
    assert [owner.label for owner in executor.interlock.snapshot()] == ["job"]
    execution.complete()
    execution.complete()
    assert events == ["run", "complete"]


@in_loop
async def test_arun_and_acomplete_pair_up_and_report_an_error(executor, events):
    executor.on_error(events.append)
    execution = await executor.arun()
    assert executor.active
    await execution.acomplete(error := ValueError())
    assert (events, executor.active) == (["run", error, "complete"], False)


def test_callbacks_are_inside_the_execution_whichever_thread_completes_it(executor):
    value, seen = executor.local(object), []

    @executor.to_complete
    def complete():
        with executor.interlock.loading(timeout=0):
            seen.append(value.get())

    execution = executor.run()
    mine = value.get()
    assert spawn(lambda: (execution.complete(), executor.active)).result() == (None, False)
    assert (seen, executor.active) == ([mine], False)


def test_wrap_decorates_functions_and_coroutine_functions(executor, events):
    @executor.wrap()
    def double(number):
        return executor.active and number * 2

    @executor.wrap()
    async def triple(number):
        await asyncio.sleep(0)
        return executor.active and number * 3

    assert (double(1), double(number=2), asyncio.run(triple(1))) == (2, 4, 3)
    assert (double.__name__, inspect.iscoroutinefunction(triple)) == ("double", True)
    assert events == ["run", "complete"] * 3


def test_misuses_of_wrap_are_clear_errors(executor):
    def generator():
        yield

    with pytest.raises(TypeError, match="parentheses"):
        executor.wrap(generator)
    with pytest.raises(TypeError, match="generator"):
        executor.wrap()(generator)
    block = executor.wrap()
    with block, pytest.raises(RuntimeError, match="its own call"), block:
        pass


def test_a_fresh_execution_inside_another_has_its_own_locals_and_does_not_block_it(executor):
    value = executor.local(object)
    with executor.wrap():
        outer = value.get()
        with executor.wrap(fresh=True), executor.interlock.unloading(timeout=0):
            assert value.get() is not outer
        assert value.get() is outer


@in_loop
async def test_children_share_an_execution_until_it_ends_and_plain_threads_never_do(executor):
    async def look():
        return executor.active, has_running_ancestor(executor)

    async with executor.wrap():
        assert await asyncio.create_task(look()) == (True, True)
        assert await asyncio.to_thread(lambda: executor.active)
        assert not spawn(lambda: executor.active or has_running_ancestor(executor)).result()
        late = asyncio.create_task(look())
    assert await late == (False, False)


def test_a_context_left_by_an_ended_child_is_inactive_but_still_descends(executor, events):
    with executor.wrap():
        with executor.wrap(fresh=True):
            context = contextvars.copy_context()
        assert not context.run(lambda: executor.active)
        assert context.run(has_running_ancestor, executor)
        context.run(executor.wrap()(lambda: None))
    assert (events.count("run"), context.run(lambda: has_running_ancestor(executor))) == (3, False)


@in_loop
async def test_a_wait_for_the_interlock_that_fails_runs_no_callback(executor, events):
    with Holder(executor.interlock.unloading()):
        with pytest.raises(TimeoutError), executor.wrap(timeout=0.01):
            pass
        waiting = asyncio.create_task(executor.arun())
        await asyncio.sleep(0)
        waiting.cancel()
        await asyncio.wait([waiting])
    assert (events, executor.active) == ([], False)


def test_an_execution_may_begin_inside_an_unload(executor, events):
    with executor.interlock.unloading(), executor.wrap(timeout=0):
        assert events == ["run"]


def test_the_interlock_can_be_taken_away_while_an_execution_holds_it(executor):
    interlock = executor.interlock
    with executor.wrap():
        executor.interlock = None
    with executor.wrap():
        assert interlock.snapshot() == []
    executor.interlock = interlock


def test_the_pool_gives_each_job_its_own_execution_even_past_a_waiting_unload(executor, events):
    value = executor.local(object)
    executor.on_error(events.append)
    with executor.thread_pool(1) as pool, executor.wrap():
        unloader = visit(executor.interlock.unloading())
        awaiting(executor.interlock, "unloading")
        assert len({value.get(), *pool.map(lambda _: value.get(), range(3))}) == 4
        error = pool.submit(int, "x", base=10).exception()
    unloader.result()
    assert (events.count("complete"), events.count(error)) == (5, 1)


def test_a_job_that_outlives_its_parent_holds_unloads_off(executor):
    begun, leave = threading.Event(), threading.Event()
    with executor.thread_pool() as pool:
        with executor.wrap():
            job = pool.submit(lambda: (begun.set(), leave.wait(), executor.active))
            begun.wait()
        assert [owner.holds for owner in executor.interlock.snapshot()] == [("running",)]
        leave.set()
    assert job.result()[-1]


@in_loop
async def test_the_task_helper_gives_its_own_execution_even_past_a_waiting_unload(executor):
    value = executor.local(object)

    async def work():
        return value.get(), asyncio.current_task().get_name()

    async with executor.wrap():
        unloader = visit(executor.interlock.unloading())
        awaiting(executor.interlock, "unloading")
        theirs, name = await executor.create_task(work(), name="child")
        assert (theirs is value.get(), name) == (False, "child")
    unloader.result()


@in_loop
async def test_a_task_cancelled_before_it_begins_leaves_no_coroutine_open(executor, events):
    coroutine = asyncio.sleep(0)
    task = executor.create_task(coroutine)
    task.cancel()
    await asyncio.wait([task])
    assert (events, inspect.getcoroutinestate(coroutine)) == ([], inspect.CORO_CLOSED)
    with pytest.raises(TypeError, match="needs a coroutine"):
        executor.create_task(asyncio.sleep)

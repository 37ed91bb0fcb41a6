import asyncio
import contextlib
import signal
import threading
import time

import anyio
import pytest

from interlock import Lock, _holds
from interlock._internal_api import StackCache
from tests.interlock.support import Holder, awaiting, enter, in_loop, spawn, until_awaiting, visit
from tests.support import eventually


def names(owner):
    return [frame.name for frame in owner.stack if frame.filename == __file__]


def test_owners_show_what_they_hold_and_await_and_who_blocks_them(interlock):
    lock = Lock("accounts")
    began = time.monotonic()
    with Holder(
        interlock.running(label="GET /"), lock, interlock.permit_concurrent_loads(), name="first"
    ):
        second = visit(lock, name="second")
        awaiting(interlock, "lock accounts")
        holder, waiter = interlock.snapshot()
    second.result()
    assert (holder.name, holder.label, holder.awaits) == ("first", "GET /", None)
    assert (holder.holds, holder.permits_loads) == (("running", "lock accounts"), True)
    assert (waiter.name, waiter.holds, waiter.blocked_by) == ("second", (), (holder.id,))
    assert began <= holder.since <= waiter.since <= time.monotonic()
    assert "self._leave.wait()" in [frame.line for frame in holder.stack]
    assert all(frame.locals is None for frame in holder.stack)


def test_an_owner_keeps_its_id(interlock):
    with interlock.running():
        (before,) = interlock.snapshot()
        with interlock.loading():
            assert [owner.id for owner in interlock.snapshot()] == [before.id]


@in_loop
async def test_a_tasks_stack_is_its_whole_await_chain(interlock):
    leave = asyncio.Event()

    async def rows():
        await leave.wait()
        yield

    @contextlib.asynccontextmanager
    async def transaction():
        async for _ in rows():
            pass
        yield

    async def handler():
        async with interlock.running(), transaction():
            pass

    task = asyncio.create_task(handler(), name="request")
    await asyncio.sleep(0)
    (owner,) = interlock.snapshot()
    assert (owner.name, names(owner)) == ("request", ["handler", "transaction", "rows"])
    assert owner.thread_id == threading.get_ident()
    leave.set()
    await task


async def in_asyncio_group(work):
    async with asyncio.TaskGroup() as group:
        group.create_task(asyncio.to_thread(work))


async def in_anyio_group(work):
    done = anyio.Event()

    async def child():
        await anyio.to_thread.run_sync(work)
        done.set()

    async with anyio.create_task_group() as group:
        group.start_soon(child)
        await done.wait()


@pytest.mark.parametrize(
    "delegate",
    [
        asyncio.to_thread,
        anyio.to_thread.run_sync,
        lambda work: asyncio.get_running_loop().run_in_executor(None, work),
        lambda work: asyncio.create_task(asyncio.to_thread(work)),
        lambda work: asyncio.gather(asyncio.sleep(0), asyncio.to_thread(work)),
        lambda work: asyncio.wait_for(asyncio.to_thread(work), 30),
        lambda work: asyncio.shield(asyncio.to_thread(work)),
        in_asyncio_group,
        in_anyio_group,
    ],
)
@in_loop
async def test_a_stack_goes_on_into_the_thread_that_does_the_work(interlock, delegate):
    def work():
        spawn(look).result()

    def look():
        seen.append(eventually(lambda: [o for o in interlock.snapshot() if "work" in names(o)])[0])

    async def handler():
        async with interlock.running():
            await delegate(work)

    seen = []
    await asyncio.create_task(handler())
    assert (names(seen[0])[0], names(seen[0])[-1]) == ("handler", "work")
    assert seen[0].thread_id != threading.get_ident()


@in_loop
async def test_a_stack_does_not_go_into_a_task_that_is_not_awaited(interlock):
    async def background():
        await leave.wait()

    leave = asyncio.Event()
    tasks = set()

    async def handler():
        async with interlock.running():
            tasks.add(task := asyncio.create_task(background()))
            task.add_done_callback(tasks.discard)
            await leave.wait()

    task = asyncio.create_task(handler())
    await asyncio.sleep(0)
    assert names(interlock.snapshot()[0]) == ["handler"]
    leave.set()
    await task


@in_loop
async def test_a_task_that_blocks_its_loop_shows_the_blocking_line(interlock):
    def blocking():
        return spawn(
            lambda: eventually(lambda: [o for o in interlock.snapshot() if waits(o)])
        ).result()

    def waits(owner):
        return owner.stack[-1].name == "wait"

    async def handler():
        async with interlock.running():
            return blocking()

    (owner,) = await asyncio.create_task(handler())
    assert names(owner) == ["handler", "blocking"]


@in_loop
async def test_tasks_of_one_execution_that_wait_for_each_other_get_a_row_each(interlock):
    lock = Lock("a")
    async with interlock.running(label="GET /"), lock:
        child = asyncio.create_task(enter(lock))
        await until_awaiting(interlock, "lock a")
        owners = interlock.snapshot()
    await child
    (waiter,) = [owner for owner in owners if owner.awaits]
    (holder,) = [owner for owner in owners if "lock a" in owner.holds]
    assert (waiter.label, holder.label, waiter.blocked_by) == ("GET /", "GET /", (holder.id,))
    assert holder.holds == ("running", "lock a")


def test_a_snapshot_is_taken_even_if_the_mutex_is_stuck(interlock):
    with interlock.running(), Holder(_holds.mutex):
        assert len(interlock.snapshot()) == 1


def test_a_signal_handler_can_take_a_snapshot_at_any_moment(interlock):
    sizes = []
    lock = Lock("a")
    previous = signal.signal(signal.SIGVTALRM, lambda *_: sizes.append(len(interlock.snapshot())))
    signal.setitimer(signal.ITIMER_VIRTUAL, 0.001, 0.001)
    try:
        while len(sizes) < 100:
            with (
                interlock.running(),
                lock,
                interlock.permit_concurrent_loads(),
                interlock.loading(),
            ):
                pass
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, previous)
    assert set(sizes) <= {0, 1}


@in_loop
async def test_a_thousand_owners_are_all_shown(interlock):
    leave = asyncio.Event()
    tasks = [asyncio.create_task(enter(interlock.running(), then=leave.wait)) for _ in range(500)]
    tasks += [asyncio.create_task(enter(interlock.unloading())) for _ in range(500)]
    await asyncio.sleep(0)
    owners = interlock.snapshot()
    leave.set()
    await asyncio.gather(*tasks)
    assert len({owner.id for owner in owners}) == 1000
    assert owners[-1].blocked_by == tuple(owner.id for owner in owners[:500])


@in_loop
async def test_the_same_code_in_two_files_is_told_apart(interlock):
    """Such code objects are equal, and stacks that are alike are read only once."""
    source = "async def wait(block, event):\n    async with block:\n        await event.wait()"
    files, done, tasks = ["a.py", "b.py", "a.py"], asyncio.Event(), []
    for file in files:
        exec(compile(source, file, "exec"), names := {})
        tasks.append(asyncio.create_task(names["wait"](interlock.running(), done)))
    await asyncio.sleep(0)
    places = [(owner.stack[0].filename, owner.stack[0].lineno) for owner in interlock.snapshot()]
    done.set()
    await asyncio.gather(*tasks)
    assert places == [(file, 3) for file in files]


@in_loop
async def test_a_task_is_walked_again_once_it_has_moved():
    async def first(event):
        await event.wait()

    async def work(event):
        await first(event)
        await asyncio.Event().wait()

    walks, event = StackCache(), asyncio.Event()
    task = asyncio.create_task(work(event))
    await asyncio.sleep(0)
    assert walks.chain(task) is walks.chain(task)
    assert [frame.f_code.co_name for frame in walks.chain(task)] == ["work", "first", "wait"]
    event.set()
    await asyncio.sleep(0)
    assert [frame.f_code.co_name for frame in walks.chain(task)] == ["work", "wait"]
    task.cancel()

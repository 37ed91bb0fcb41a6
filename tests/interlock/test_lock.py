import asyncio
import contextvars

import pytest

from interlock import DeadlockError, Lock, LockOrderError
from tests.interlock.support import Holder, awaiting, enter, in_loop, spawn, until_awaiting, visit


def line_with(marker):
    with open(__file__) as source:
        numbers = [number for number, line in enumerate(source, 1) if line.endswith(marker + "\n")]
    return f"{__file__}:{numbers[0]}"


def test_a_cycle_raises_and_names_each_owner_lock_and_line(interlock):
    accounts, ledger = Lock("accounts"), Lock("ledger")

    def other():
        with ledger:  # other takes
            accounts.acquire()  # other waits
            accounts.release()

    with interlock.running(label="POST /pay"), accounts:  # we take
        finished = spawn(other, name="auditor")
        awaiting(interlock, "lock accounts")
        with pytest.raises(DeadlockError) as raised, ledger:  # we wait
            pass
    finished.result()
    message = str(raised.value)
    assert f"(POST /pay) waits for lock ledger at {line_with('# we wait')}" in message
    assert f"auditor holds lock ledger, taken at {line_with('# other takes')}" in message
    assert f"auditor waits for lock accounts at {line_with('# other waits')}" in message
    assert f"holds lock accounts, taken at {line_with('# we take')}" in message


def test_taking_a_lock_twice_raises():
    lock = Lock("a", rank=1)
    with lock, pytest.raises(DeadlockError), lock:
        pass
    assert not lock.locked()


@in_loop
async def test_a_cycle_through_the_interlock_and_a_worker_thread_raises(interlock):
    lock = Lock("cache")
    async with interlock.running():
        loader = visit(interlock.running(), lock, interlock.loading(), name="loader")
        awaiting(interlock, "loading")
        with pytest.raises(DeadlockError, match="loader waits for loading"):
            await asyncio.to_thread(lock.acquire)
    loader.result()


@in_loop
async def test_tasks_of_one_execution_exclude_each_other_in_order_of_arrival(interlock):
    lock = Lock("a")
    events = []

    async def use(number):
        async with lock:
            events.append(number)
            await asyncio.sleep(0)
            events.append(number)

    async with interlock.running():
        async with lock:
            children = asyncio.gather(*map(use, range(3)))
            await until_awaiting(interlock, "lock a", 3)
        await children
    assert events == [0, 0, 1, 1, 2, 2]


@in_loop
async def test_a_blocking_acquire_of_a_lock_that_its_own_loop_holds_raises():
    lock, leave = Lock("a"), asyncio.Event()
    holder = asyncio.create_task(enter(lock, then=leave.wait))
    await asyncio.sleep(0)
    with pytest.raises(DeadlockError, match="async with"), lock:
        pass
    leave.set()
    await holder


def test_a_pool_thread_that_left_a_lock_held_for_another_job_may_wait_for_it(interlock):
    lock = Lock("a")
    contextvars.Context().run(lock.__enter__)
    spawn(lambda: (awaiting(interlock, "lock a"), lock.__exit__(None, None, None)))
    with lock:
        assert lock.locked()


@pytest.mark.parametrize("rank", [1, 2])
def test_locks_must_be_taken_in_rising_order_of_rank(rank):
    held, asked = Lock("held", rank=2), Lock("asked", rank=rank)
    with held, Lock("unranked"):
        with pytest.raises(LockOrderError, match=r"lock asked \(rank .*lock held \(rank 2"), asked:
            pass
        with Lock("higher", rank=3):
            assert not asked.locked()
    with asked:
        assert asked.locked()


@in_loop
async def test_ranks_bind_only_the_holder():
    async with Lock("high", rank=2):
        low = Lock("low", rank=1)
        await asyncio.create_task(enter(low))
        with pytest.raises(LockOrderError):
            await enter(low)


@in_loop
async def test_a_wait_can_time_out_or_be_cancelled(interlock):
    lock = Lock("a", timeout=0.01)
    with Holder(lock):
        with pytest.raises(TimeoutError, match="lock a"), lock:
            pass
        with pytest.raises(TimeoutError):
            await lock.aacquire(timeout=0)
        waiter = asyncio.create_task(lock.aacquire(timeout=float("inf")))
        await until_awaiting(interlock, "lock a")
    waiter.cancel()  # after the lock was handed to it
    await asyncio.wait([waiter])
    assert not lock.locked()


@in_loop
async def test_a_lock_taken_by_a_helper_task_can_be_released_by_its_awaiter():
    lock = Lock("a")
    await asyncio.create_task(lock.aacquire())
    lock.release()
    assert not lock.locked()


def test_only_the_holder_releases():
    lock = Lock("a")
    with pytest.raises(RuntimeError, match="lock a: it is not held"):
        lock.release()
    with Holder(lock), pytest.raises(RuntimeError, match="held by another"):
        lock.release()
    assert lock.acquire()
    lock.release()
    assert repr(lock) == "<Lock 'a' unlocked>"


@pytest.mark.parametrize("arguments", [(None,), ("a", "first")])
def test_a_bad_name_or_rank_is_refused(arguments):
    with pytest.raises(TypeError, match="must be"):
        Lock(*arguments)

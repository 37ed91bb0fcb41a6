"""Whoever holds an ordinary lock is found, however it was taken."""

import asyncio
import contextlib
import queue
import threading
from collections import defaultdict

import anyio
import pytest
from fastapi import Depends

import ractor_core
from tests.shunter.locks.hangs import LIMIT, Cache, by_global, directly, holding, stock
from tests.support import eventually

cache = Cache()

shelves = defaultdict(threading.Lock)


@contextlib.asynccontextmanager
async def aholding(lock):
    async with lock:
        yield


def wrapped(lock, then):
    with holding(holding(lock)):
        then()


def stacked(lock, then):
    with contextlib.ExitStack() as stack:
        stack.enter_context(lock)
        then()


def handling_an_error(lock, then):
    for _ in range(1):
        with contextlib.nullcontext(), lock:
            try:
                raise KeyError
            except KeyError:
                then()


@pytest.mark.parametrize("hold", [directly, wrapped, stacked, handling_an_error])
@pytest.mark.parametrize(
    "make", [threading.Lock, threading.RLock, threading.Semaphore, threading.Condition]
)
def test_the_holder_of_a_threads_lock_is_found(stage, make, hold):
    till = make()

    def waiter():
        with till:
            pass

    a, b = stage.queue_up(lambda: hold(till, stage.hold), waiter, " on ")
    assert b.waits_in.endswith(".acquire on till")
    assert (b.waits_for, b.holder_unknown) == ((a.id,), False)
    assert stage.owner("a").keeps == ("till",)
    assert stage.diagnose().cycles == []


@pytest.mark.parametrize("wrap", [lambda lock: lock, aholding])
@pytest.mark.parametrize("make", [asyncio.Lock, asyncio.Semaphore, asyncio.Condition, anyio.Lock])
def test_the_holder_of_a_tasks_lock_is_found(stage, make, wrap):
    till = make()

    async def holder():
        async with wrap(till):
            await stage.ahold()

    async def waiter():
        await asyncio.wait_for(till.acquire(), LIMIT)

    a, b = stage.queue_up(holder, waiter, " on ")
    assert b.waits_in.endswith(".acquire on till")
    assert b.waits_for == (a.id,)


def by_attribute():
    with cache.guard:
        pass


def by_item(shelf="secret"):
    with shelves[shelf]:
        pass


def by_call():
    if stock.acquire(timeout=LIMIT if shelves is not None else 1):
        stock.release()


@pytest.mark.parametrize(
    ("lock", "waiter", "name"),
    [
        (stock, by_global, "stock"),
        (stock, by_call, "stock"),
        (cache.guard, by_attribute, "cache.guard"),
        (cache.guard, lambda: cache.fill(int), "cache.guard (here self.guard)"),
        (shelves["secret"], by_item, "shelves[shelf]"),
        (stock, lambda: wrapped(stock, int), "stock (here lock)"),
        (stock, lambda: stacked(stock, int), "stock"),
    ],
)
def test_a_lock_is_called_by_its_name_in_the_source(stage, lock, waiter, name):
    a, b = stage.queue_up(lambda: directly(lock, stage.hold), waiter, " on ")
    assert (b.waits_on, b.waits_for) == (name, (a.id,))


@pytest.mark.parametrize("is_async", [False, True])
def test_a_dependency_that_yields_holds_for_its_request(stage, is_async):
    lock = asyncio.Lock() if is_async else threading.Lock()

    def dependency():
        with lock:
            yield

    async def adependency():
        async with lock:
            yield

    needed = Depends(adependency if is_async else dependency)
    a, b = stage.queue_up(lambda _=needed: stage.hold(), lambda _=needed: None, "on lock")
    assert b.waits_for == (a.id,)


@pytest.mark.parametrize(("make", "is_known"), [(threading.Lock, False), (threading.RLock, True)])
def test_a_bare_acquire_has_a_known_holder_only_if_the_lock_records_it(
    stage, impatient, make, is_known
):
    lock = make()

    def holder():
        lock.acquire()
        stage.hold()
        lock.release()

    a, b = stage.queue_up(holder, lambda: directly(lock, int), " on ")
    assert (b.waits_for, b.holder_unknown) == (((a.id,), False) if is_known else ((), True))
    eventually(lambda: stage.owner("b").overdue)
    advice = [finding.advice for finding in stage.until("waiting").findings]
    assert any("The holder is unknown" in it for it in advice) != is_known


def test_one_who_waits_on_a_condition_does_not_hold_it(stage):
    changed = threading.Condition()

    def sleeper():
        with changed:
            changed.wait(LIMIT)

    stage.request("sleeper", sleeper)
    assert stage.owner("sleeper", "Condition.wait").waits_on == "changed"
    a, b = stage.queue_up(
        lambda: directly(changed, stage.hold), lambda: directly(changed, changed.notify), " on "
    )
    assert b.waits_for == (a.id,)


def test_a_thread_outside_any_request_is_listed_as_a_holder(stage):
    taken = threading.Event()
    arguments = (stock, lambda: (taken.set(), stage.hold()))
    threading.Thread(target=directly, args=arguments, name="refresher").start()
    assert taken.wait(LIMIT)
    stage.request("b", by_global)
    assert stage.owner("b", "stock").waits_for == (stage.owner("refresher").id,)


def test_a_holder_is_found_in_a_crowd_of_waiters(stage):
    inner, outers = asyncio.Lock(), [asyncio.Lock() for _ in range(60)]

    async def nested(outer):
        async with outer, inner:
            await stage.ahold()

    async def crowd():
        await asyncio.gather(*map(nested, outers))

    async def waiter():
        await outers[-1].acquire()

    stage.request("a", crowd)
    a = stage.owner("a", "on inner")
    stage.request("b", waiter)
    assert stage.owner("b", "outers[-1]").waits_for == (a.id,)


def test_a_simple_queue_is_named(stage):
    jobs = queue.SimpleQueue()
    stage.request("a", lambda: jobs.get(timeout=LIMIT))
    assert stage.owner("a", "Queue.get").waits_on == "jobs"
    jobs.put(None)


def test_a_ractor_lock_has_its_holder(stage):
    ledger = ractor_core.Lock()
    a, b = stage.queue_up(
        lambda: directly(ledger, stage.hold), lambda: directly(ledger, int), "ractor_core.Lock"
    )
    assert b.waits_for == (a.id,)


def test_a_thread_that_is_awaited_through_a_shield_belongs_to_its_request(stage):
    """So runs each sync view of Django's."""

    async def holder():
        await asyncio.shield(stage.loop.run_in_executor(None, directly, stock, stage.hold))

    a, b = stage.queue_up(holder, by_global, "stock")
    assert b.waits_for == (a.id,)

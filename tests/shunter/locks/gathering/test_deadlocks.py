"""Cycles through ordinary locks, and waits that only look like one."""

import asyncio
import contextlib
import threading

import pytest

import shunter
from tests.shunter.locks.hangs import cross, directly, holding, undo


@pytest.mark.parametrize("make", [threading.Lock, threading.Semaphore, lambda: shunter.Lock("x")])
def test_crossed_locks_are_a_deadlock(stage, make):
    left, right = threading.Lock(), make()
    cross(stage, left, right)
    diagnosis = stage.until("deadlocked")
    undo(left)
    assert diagnosis.cycles == [sorted(owner.id for owner in diagnosis.report.owners)]
    assert "in the same order" in diagnosis.findings[0].advice


@pytest.mark.parametrize("through", [lambda it: it, asyncio.create_task, asyncio.gather])
def test_a_request_that_needs_its_own_lock_waits_for_itself(stage, through):
    lock = asyncio.Lock()

    async def handler():
        async with lock:
            await through(lock.acquire())

    stage.request("a", handler)
    finding = stage.until("deadlocked").findings[0]
    assert finding.headline.endswith("a waits for itself")
    assert "not re-entrant" in finding.advice


def test_joining_a_thread_that_needs_ones_lock_is_a_deadlock(stage):
    lock = threading.Lock()
    child = threading.Thread(target=directly, args=(lock, int), name="child")
    stage.request("a", lambda: directly(lock, lambda: (child.start(), child.join())))
    advice = stage.until("deadlocked").findings[0].advice
    undo(lock)
    assert "Release it before waiting" in advice


def test_a_threads_lock_that_is_held_across_an_await_deadlocks_the_loop(stage):
    lock = threading.Lock()

    async def handler():
        with lock:
            await stage.ahold()

    stage.queue_up(handler, handler, "on lock")
    advice = stage.until("deadlocked").findings[0].advice
    undo(lock)
    assert "has stopped the event loop" in advice


def test_children_that_take_turns_are_no_deadlock(stage):
    lock = asyncio.Lock()

    async def child():
        async with lock:
            await stage.ahold()

    async def handler():
        await asyncio.gather(child(), child())

    stage.request("a", handler)
    assert stage.owner("a", "on lock").stack[-1].function == "acquire"
    assert stage.diagnose().cycles == []


def test_a_semaphore_is_no_deadlock_while_one_holder_can_finish(stage):
    seats = threading.Semaphore(2)
    a, b = stage.queue_up(
        lambda: directly(seats, stage.hold),
        lambda: directly(seats, lambda: directly(seats, int)),
        "Semaphore",
    )
    assert set(b.waits_for) == {a.id, b.id}
    assert stage.diagnose().cycles == []


def test_a_healthy_app_is_never_called_deadlocked(stage):
    """Both orders of locks occur, but under a gate, so frames read at two moments show cycles."""
    gate, left, right = threading.Lock(), threading.Lock(), threading.Lock()
    seats = threading.Semaphore(2)

    def work(first, second):
        while not stage.over.is_set():
            with contextlib.suppress(KeyError), seats, holding(gate), first, holding(second):
                stage.over.wait(0.001)
                raise KeyError

    for number in range(2):
        stage.request(f"sell{number}", lambda: work(left, right))
        stage.request(f"refund{number}", lambda: work(right, left))
    stage.owner("sell0", "acquire")
    assert "deadlocked" not in {stage.diagnose().status for _ in range(1000)}

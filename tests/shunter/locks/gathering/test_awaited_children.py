"""The interlock cannot refuse a cycle that passes through an awaited child. The page marks it."""

import asyncio

import pytest

import shunter
from shunter._locks._gathering.capture import capture
from shunter._locks._judging.diagnosis import Diagnosis
from tests.interlock.support import in_loop, until_awaiting


async def take(lock):
    async with lock:
        pass


def take_blocking(lock):
    with lock:
        pass


async def in_a_group(lock, meanwhile=lambda: asyncio.sleep(0)):
    async with asyncio.TaskGroup() as group:
        group.create_task(take(lock))
        await meanwhile()


async def through_another_task(lock):
    await asyncio.gather(take(lock))


async def first_of_two(lock):
    tasks = [asyncio.create_task(take(lock)), asyncio.Future()]
    await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)


async def diagnose(parent, awaits="lock accounts"):
    task = asyncio.create_task(parent)
    await until_awaiting(shunter.interlock, awaits)
    for _ in range(3):
        await asyncio.sleep(0)
    diagnosis = Diagnosis(capture(asyncio.get_running_loop()))
    task.cancel()
    await asyncio.wait(asyncio.all_tasks() - {asyncio.current_task()})
    return diagnosis


@pytest.mark.parametrize(
    ("start", "status"),
    [
        (lambda lock: asyncio.create_task(take(lock)), "deadlocked"),
        (lambda lock: asyncio.gather(take(lock), take(lock)), "deadlocked"),
        (lambda lock: asyncio.to_thread(take_blocking, lock), "deadlocked"),
        (lambda lock: asyncio.create_task(through_another_task(lock)), "deadlocked"),
        (in_a_group, "deadlocked"),
        (lambda lock: in_a_group(lock, asyncio.Event().wait), "waiting"),
        (first_of_two, "waiting"),
    ],
)
@in_loop
async def test_a_holder_is_deadlocked_if_it_cannot_go_on_without_a_child_that_waits(start, status):
    async def parent(lock):
        async with shunter.interlock.running(), lock:
            await start(lock)

    diagnosis = await diagnose(parent(shunter.Lock("accounts")))
    assert diagnosis.status == status
    assert "release the lock before waiting" in diagnosis.findings[0].advice


@in_loop
async def test_siblings_that_take_turns_are_not_deadlocked():
    async def keep(lock):
        async with lock:
            await asyncio.Event().wait()

    async def parent(lock):
        async with shunter.interlock.running():
            await asyncio.gather(keep(lock), take(lock))

    assert (await diagnose(parent(shunter.Lock("accounts")))).status == "waiting"


@in_loop
async def test_a_request_that_awaits_a_child_that_loads_is_told_to_permit_it():
    executor = type(shunter.executor)(shunter.interlock)

    async def parent():
        async with executor.wrap():
            await executor.create_task(take(shunter.interlock.loading()))

    diagnosis = await diagnose(parent(), awaits="loading")
    assert diagnosis.status == "deadlocked"
    assert "wrap it in permit_concurrent_loads" in diagnosis.findings[0].advice

"""What the report makes of real threads that wait outside the interlock."""

import asyncio
import concurrent.futures
import contextlib
import os
import queue
import runpy
import threading
import time

import anyio.to_thread
import pytest

from shunter._locks._gathering.capture import capture
from shunter._process import interlock
from tests.support import eventually


def find(label):
    async def owners():
        return capture(asyncio.get_running_loop()).owners

    return next((owner for owner in asyncio.run(owners()) if owner.label == label), None)


def is_in(owner, call):
    return (owner.waits_in or "").partition(" on ")[0] == call


def waiting(label, call):
    """The owner, once it has got as far as the call."""
    return eventually(lambda: (owner := find(label)) and is_in(owner, call) and owner, 10)


@contextlib.contextmanager
def in_thread(label, wait, release):
    def run():
        with interlock.running(label) if label else contextlib.nullcontext():
            wait()

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    try:
        yield thread
    finally:
        release()
        thread.join()


@pytest.mark.parametrize(
    ("name", "make", "wait", "release"),
    [
        ("Event.wait", threading.Event, lambda it: it.wait(), lambda it: it.set()),
        ("Queue.get", queue.Queue, lambda it: it.get(), lambda it: it.put(1)),
        ("Barrier.wait", lambda: threading.Barrier(2), lambda it: it.wait(), lambda it: it.wait()),
        (
            "Semaphore.acquire",
            lambda: threading.Semaphore(0),
            lambda it: it.acquire(),
            lambda it: it.release(),
        ),
        (
            "Future.result",
            concurrent.futures.Future,
            lambda it: it.result(),
            lambda it: it.set_result(1),
        ),
    ],
)
def test_an_outside_wait_is_named_as_the_application_called_it(name, make, wait, release):
    it = make()
    with in_thread("waiter", lambda: wait(it), lambda: release(it)):
        owner = waiting("waiter", name)
    assert owner.holds == ("running",)
    assert "lambda it" in [frame for frame in owner.stack if frame.is_app][-1].source
    assert not any(os.path.isabs(frame.file) for frame in owner.stack)


def test_a_join_is_followed_through_threads_that_own_nothing():
    done = threading.Event()
    with (
        in_thread("child", done.wait, done.set) as child,
        in_thread(None, child.join, done.set) as middle,
        in_thread("parent", middle.join, done.set),
    ):
        awaited = waiting("child", "Event.wait")
        assert eventually(lambda: waiting("parent", "Thread.join").waits_for) == (awaited.id,)


def test_a_futures_result_is_a_wait_for_the_thread_that_runs_it():
    done = threading.Event()

    def work():
        with interlock.running("child"):
            done.wait()

    with (
        concurrent.futures.ThreadPoolExecutor() as pool,
        in_thread("parent", pool.submit(work).result, done.set),
    ):
        awaited = waiting("child", "Event.wait")
        assert waiting("parent", "Future.result").waits_for == (awaited.id,)


def test_a_line_from_a_file_saved_since_is_marked(tmp_path):
    file = tmp_path / "slow.py"
    file.write_text("def view(done):\n    done.wait()\n")
    os.utime(file, (0, 0))
    view, done = runpy.run_path(str(file))["view"], threading.Event()

    def is_marked():
        return next(f.edited for f in waiting("slow", "Event.wait").stack if f.function == "view")

    with in_thread("slow", lambda: view(done), done.set):
        assert not is_marked()
        os.utime(file, (time.time(), time.time()))
        assert is_marked()


def test_a_call_on_its_way_to_a_free_thread_is_not_queued():
    async def call():
        async with interlock.running("caller"):
            await anyio.to_thread.run_sync(int)

    async def waits_at_every_step():
        task, waits = asyncio.create_task(call()), set()
        while not task.done():
            await asyncio.sleep(0)
            waits |= {owner.waits_in for owner in capture(asyncio.get_running_loop()).owners}
        return waits

    waits = asyncio.run(waits_at_every_step())
    assert waits
    assert "the thread pool's queue" not in waits

import asyncio
import contextvars
import gc
import itertools
import threading
import weakref

import pytest

from tests.interlock.support import in_loop, spawn


def test_a_local_is_made_on_first_use_and_closed_after_the_callbacks(executor):
    events = []
    first = executor.local(itertools.count().__next__, close=events.append)
    second = executor.local(lambda: f"after {first.get()}", close=events.append)
    executor.to_complete(lambda: events.append("callback"))
    with executor.wrap():
        pass
    for number in range(2):
        with executor.wrap():
            assert (second.get(), first.get()) == (f"after {number}", number)
    assert events == ["callback", "callback", "after 0", 0, "callback", "after 1", 1]


def test_a_local_outside_an_execution_is_a_clear_error(executor):
    with pytest.raises(RuntimeError, match=r"no execution.*made by dict.*executor\.wrap"):
        executor.local(dict).get()


def test_a_close_that_fails_keeps_no_other_from_closing(executor):
    closed = []
    good, bad = executor.local(list, closed.append), executor.local(list, lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError), executor.wrap():
        assert good.get() is not bad.get()
    assert closed == [[]]


@in_loop
async def test_an_async_local_is_made_once_and_closed(executor):
    made, closed = [], []

    async def connect():
        await asyncio.sleep(0)
        made.append(object())
        return made[-1]

    async def close(connection):
        await asyncio.sleep(0)
        closed.append(connection)

    connection = executor.local(connect, close)
    async with executor.wrap():
        assert await asyncio.gather(connection.get(), connection.get()) == made * 2
    assert closed == made


@in_loop
async def test_threads_of_one_execution_get_one_value(executor):
    together = threading.Barrier(4)
    value = executor.local(lambda: threading.Event().wait(0.01) or object())

    def get():
        together.wait()
        return value.get()

    async with executor.wrap():
        assert len(set(await asyncio.gather(*(asyncio.to_thread(get) for _ in range(4))))) == 1


def test_a_local_that_is_finished_after_its_execution_is_closed_all_the_same(executor):
    begun, go_on, closed = threading.Event(), threading.Event(), []
    value = executor.local(lambda: begun.set() or go_on.wait(), closed.append)
    with executor.wrap():
        context = contextvars.copy_context()
        child = spawn(lambda: context.run(value.get))
        begun.wait()
    go_on.set()
    with pytest.raises(RuntimeError, match="fresh=True"):
        child.result()
    assert closed == [True]


def test_a_cache_lasts_for_one_execution_and_tells_arguments_apart(executor):
    calls = itertools.count()
    cached = executor.cache(lambda *args, **kwargs: next(calls))
    with executor.wrap():
        assert [cached(1), cached(1), cached(True), cached(a=1), cached("a", 1)] == [0, 0, 1, 2, 3]
        assert cached(a=1, b=2) == cached(b=2, a=1) == 4
        with pytest.raises(TypeError, match=r"cannot cache.*list"):
            cached([])
    with executor.wrap():
        assert cached(1) == 5
    assert (cached(1), cached(1)) == (6, 7)


@in_loop
async def test_an_async_cache_shares_a_call_in_flight_and_keeps_no_failure(executor):
    outcomes = [ValueError(), None, "unused"]

    @executor.cache
    async def fetch():
        await asyncio.sleep(0)
        if outcome := outcomes.pop(0):
            raise outcome

    async with executor.wrap():
        results = await asyncio.gather(fetch(), fetch(), fetch(), return_exceptions=True)
    assert (results[1:], outcomes) == ([None, None], ["unused"])


def test_a_generator_cannot_be_cached(executor):
    with pytest.raises(TypeError, match="generator"):
        executor.cache(lambda: (yield))


def test_nothing_keeps_a_local_a_cache_or_their_values_after_the_execution(executor):
    class Value:
        pass

    local, cached = executor.local(Value, close=lambda _: None), executor.cache(Value)
    with executor.wrap():
        watched = [weakref.ref(each) for each in (Value, local, cached, local.get(), cached())]
    del Value, local, cached
    gc.collect()
    assert [each() for each in watched] == [None] * 5

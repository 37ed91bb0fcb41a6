import asyncio

import pytest

from ractor_core import ClosedError, MovedError, Port, Ractor, RemoteError


def test_take_gives_what_is_yielded_then_the_value_and_then_no_more():
    ractor = Ractor(lambda: [Ractor.yield_(number) for number in (1, 2)] and "last")
    assert [ractor.take(), asyncio.run(ractor.atake()), ractor.take()] == [1, 2, "last"]
    with pytest.raises(ClosedError):
        ractor.take()


def test_take_raises_the_yielders_failure():
    with pytest.raises(RemoteError, match="ZeroDivisionError"):
        Ractor(lambda: 1 / 0).take()


def test_yield_waits_for_a_taker_and_a_take_that_timed_out_takes_nothing():
    def offer(progress):
        Ractor.receive()
        Ractor.yield_("offered")
        progress.send("taken")

    progress = Port()
    ractor = Ractor(offer, progress)
    with pytest.raises(TimeoutError):
        ractor.take(timeout=0.01)
    ractor.send(None)
    with pytest.raises(TimeoutError):
        progress.receive(timeout=0.1)
    assert Ractor(Ractor.take, ractor).value() == "offered"
    assert progress.receive() == "taken"


def test_a_yield_moves_only_if_it_is_taken():
    class Box:
        content = "kept"

    box = Box()
    with pytest.raises(TimeoutError):
        asyncio.run(Ractor.ayield_(box, move=True, timeout=0.01))
    assert box.content == "kept"
    taker = Ractor(lambda: Ractor.main().take().content)
    Ractor.yield_(box, move=True)
    assert taker.value() == "kept"
    with pytest.raises(MovedError):
        _ = box.content


def test_workers_share_one_pipe_and_select_collects_what_they_yield(start):
    def pipe():
        while True:
            Ractor.yield_(Ractor.receive())

    def worker(pipe):
        while True:
            Ractor.yield_(pipe.take() ** 2)

    jobs = start(pipe)
    workers = [start(worker, jobs) for _ in range(3)]
    for number in range(60):
        jobs.send(number)
    assert sorted(Ractor.select(*workers)[1] for _ in range(60)) == [n**2 for n in range(60)]

import asyncio
import dataclasses
import threading
import time

import pytest
import uvloop

from ractor_core import (
    Atomic,
    ClosedError,
    Lock,
    Port,
    Ractor,
    RactorError,
    RemoteError,
    synchronized,
)


def in_threads(function, count=4):
    threads = [threading.Thread(target=function) for _ in range(count)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()


def test_an_atomic_gets_sets_swaps_and_compares():
    cell = Atomic(0)
    cell.set(1)
    assert cell.get_and_set([2]) == 1
    cell.get().append("only the copy changes")
    assert not cell.compare_and_set([1], 9)
    assert cell.compare_and_set([2], bytes(200_000))
    assert cell.update(len) == cell.get() == 200_000
    assert Ractor(lambda: cell).value() is cell


def test_no_update_is_lost_among_ractors_and_threads():
    cell = Atomic(0)

    def count():
        for _ in range(500):
            cell.update(lambda number: number + 1)

    ractors = [Ractor(count) for _ in range(3)]
    in_threads(count, 3)
    for ractor in ractors:
        ractor.join()
    assert cell.get() == 3000


def test_a_failed_update_or_set_changes_nothing():
    cell = Atomic(1)
    with pytest.raises(ZeroDivisionError):
        cell.update(lambda number: number / 0)
    with pytest.raises(TypeError, match="lock"):
        cell.set(threading.Lock())
    assert cell.get() == 1


def test_an_atomic_is_whole_after_a_writer_is_killed():
    cell, writing = Atomic(b""), Port()

    def write():
        for number in range(1_000_000):
            cell.set(bytes([number % 251]) * (1_000_000 + number % 7 * 300_000))
            writing.send(None)

    for _ in range(8):
        ractor = Ractor(write)
        writing.receive()
        ractor.kill()
        with pytest.raises(RemoteError):
            ractor.join()
        value = cell.get()
        assert value.count(value[:1]) == len(value) >= 1_000_000


def test_a_lock_keeps_out_ractors_and_threads():
    lock, cell = Lock(), Atomic(0)

    def count():
        for _ in range(100):
            with lock:
                cell.set(cell.get() + 1)

    ractors = [Ractor(count) for _ in range(2)]
    in_threads(count, 2)
    for ractor in ractors:
        ractor.join()
    assert cell.get() == 400


def test_a_lock_is_free_again_when_its_holder_is_killed(start):
    lock, holding = Lock(), Port()
    holder = start(lambda: [lock.acquire(), holding.send(None), time.sleep(60)])
    holding.receive()
    assert lock.locked()
    with pytest.raises(TimeoutError):
        lock.acquire(timeout=0.01)
    with pytest.raises(RactorError, match="does not hold"):
        lock.release()
    holder.kill()
    with lock, pytest.raises(RactorError, match="held here already"):
        lock.acquire()
    assert lock.acquire(timeout=0)


def test_tasks_get_a_lock_in_turn_and_a_cancelled_one_leaves_the_queue():
    lock, order = Lock(), []

    async def take(name):
        async with lock:
            order.append(name)

    async def main():
        async with lock:
            tasks = [asyncio.create_task(take(name)) for name in "abc"]
            await asyncio.sleep(0)
            tasks[1].cancel()
        await asyncio.wait(tasks)

    asyncio.run(main())
    assert order == ["a", "c"]
    assert not lock.locked()


def counter_class():
    @dataclasses.dataclass
    class Counter:
        count: int = 0

        def add(self):
            seen = self.count
            time.sleep(0)  # Lets another thread in, if anything does.
            self.count = seen + 1

        def add_twice(self):
            self.add()
            self.add()

    return Counter


def synchronized_subclass():
    class Own(synchronized(counter_class())):
        def add(self):
            seen = self.count
            time.sleep(0)
            self.count = seen + 1

        def add_twice(self):
            self.add()
            self.add()

    return Own()


@pytest.mark.parametrize(
    "make",
    [
        lambda: synchronized(counter_class())(),
        lambda: synchronized(type("Heir", (counter_class(),), {}))(),
        lambda: synchronized(counter_class()()),
        synchronized_subclass,
    ],
    ids=["class", "inherited methods", "object", "later subclass"],
)
def test_a_synchronized_object_has_one_thread_in_it_and_can_still_be_sent(make):
    port = Port()
    port.send(original := make())
    for counter in (original, port.receive()):
        in_threads(lambda counter=counter: [counter.add_twice() for _ in range(50)])
        assert counter.count == 400


def test_synchronizing_one_object_leaves_others_of_its_class_alone():
    class Door:
        def wait_at(self, barrier):
            barrier.wait(30)

    barrier = threading.Barrier(3)
    doors = [synchronized(Door()), *[Door()] * 2]
    in_threads(lambda: doors.pop().wait_at(barrier), 3)
    assert not barrier.broken


@pytest.mark.parametrize("make", [lambda: synchronized([]), lambda: synchronized(list)()])
def test_a_built_in_can_be_synchronized(make):
    def slowly():
        for number in range(20):
            time.sleep(0)
            yield number

    items = make()
    in_threads(lambda: items.extend(slowly()))
    assert items == list(range(20)) * 4


@pytest.mark.parametrize(
    "blocked",
    [
        lambda: Ractor.receive(),
        lambda: Ractor.select(Port(), Ractor.main()),
        lambda: time.sleep(60),
        lambda: Ractor.yield_(1),
        lambda: asyncio.run(Ractor.areceive()),
        lambda: [None for _ in iter(int, 1) if False],
        lambda: [None for port in [Port()] for _ in iter(int, 1) if port.send(0) or port.receive()],
    ],
    ids=["receive", "select", "sleep", "yield", "loop", "computing", "sending"],
)
def test_an_interrupt_is_raised_wherever_the_ractor_is(blocked, start):
    def catch(ready):
        try:
            ready.send(None)
            blocked()
        except KeyboardInterrupt as error:
            return error.args

    ready = Port()
    ractor = start(catch, ready)
    ready.receive()
    ractor.interrupt(KeyboardInterrupt("stop"))
    assert ractor.value() == ("stop",)


@pytest.mark.parametrize("run", [asyncio.run, uvloop.run], ids=["asyncio", "uvloop"])
@pytest.mark.parametrize("blocked", [lambda: Ractor.areceive(), lambda: asyncio.sleep(60)])
def test_in_a_loop_an_interrupt_is_raised_in_the_main_task(run, blocked, start):
    async def catch(ready):
        try:
            asyncio.get_running_loop().call_soon(ready.send, None)
            await blocked()
        except LookupError:
            return "caught"

    ready = Port()
    ractor = start(lambda: run(catch(ready)))
    ready.receive()
    ractor.interrupt(LookupError)
    assert ractor.value() == "caught"


def test_an_uncaught_interrupt_ends_the_ractor_even_if_it_was_sent_before_the_start():
    ractor = Ractor(time.sleep, 60)
    ractor.interrupt(TimeoutError)
    with pytest.raises(RemoteError) as caught:
        ractor.join()
    assert type(caught.value.__cause__) is TimeoutError
    with pytest.raises(ClosedError):
        ractor.interrupt(TimeoutError)


def test_main_can_be_interrupted(script):
    script("""
        try:
            Ractor(lambda: Ractor.main().interrupt(LookupError("wake up")))
            Ractor.receive()
        except LookupError as error:
            assert str(error) == "wake up"
    """)


def test_interrupts_lose_no_message():
    # Apart from the `try`, as CPython 3.13.0 leaves a `while` loop's jump outside its handlers.
    def receive_all(received):
        while "end" not in received[-1:]:
            received += [Ractor.receive()]

    def collect(ready):
        received = []
        while True:
            try:
                ready.send(None)
                receive_all(received)
                return received
            except LookupError:
                pass

    ready = Port()
    ractor = Ractor(collect, ready)
    ready.receive()
    for batch in range(30):
        for number in range(300):
            ractor.send(batch * 300 + number)
        ractor.interrupt(LookupError)
        ready.receive()
    ractor.send("end")
    assert ractor.value() == [*range(9000), "end"]

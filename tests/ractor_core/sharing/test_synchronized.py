import dataclasses
import threading
import time

import pytest

from ractor_core import Port, synchronized
from tests.ractor_core.support import in_threads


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

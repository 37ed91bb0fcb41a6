import threading

import pytest

from ractor_core import Atomic, Port, Ractor, RemoteError
from tests.ractor_core.support import in_threads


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
    cell = Atomic(b"")

    def write(writing):
        for number in range(1_000_000):
            cell.set(bytes([number % 251]) * (1_000_000 + number % 7 * 300_000))
            writing.send(None)

    for _ in range(8):
        writing = Port()  # A new one, or the last writer's messages would pass for this one's.
        ractor = Ractor(write, writing)
        writing.receive()
        ractor.kill()
        with pytest.raises(RemoteError):
            ractor.join()
        value = cell.get()
        assert value.count(value[:1]) == len(value) >= 1_000_000

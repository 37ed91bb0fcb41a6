import asyncio
import os
import threading

import psutil
import pytest

from ractor_core import Port, Ractor, RactorError
from tests.ractor_core.support import failure_of
from tests.support import eventually


def test_a_ractor_runs_in_another_process_with_its_arguments():
    ractor = Ractor(lambda a, b: (a + b, os.getpid()), 1, 2)
    assert ractor.value() == (3, ractor.pid)
    assert ractor.pid != os.getpid()
    assert not psutil.pid_exists(ractor.pid)


def test_a_ractor_knows_itself_its_name_and_main():
    ractor = Ractor(lambda: (Ractor.current(), Ractor.current().name, Ractor.main()), name="Ada")
    assert ractor.value() == (ractor, "Ada", Ractor.current())
    assert Ractor.main() is Ractor.current()
    assert Ractor(int).join().name is None


def test_repr_shows_the_name_and_the_status():
    ractor = Ractor(Ractor.receive, name="Ada")
    assert "'Ada'" in repr(ractor)
    assert "running" in repr(ractor)
    ractor.send("ok")
    assert ractor.value() == "ok"
    assert "terminated" in repr(ractor)


def test_count_is_of_those_that_have_not_ended(script):
    script("""
        assert Ractor.count() == 1
        waiting = [Ractor(Ractor.receive) for _ in range(3)]
        assert Ractor.count() == 4
        assert Ractor(Ractor.count).value() == 5
        for ractor in waiting:
            ractor.send(None)
            ractor.join()
        assert Ractor.count() == 1
    """)


def test_a_ractor_outlives_the_ractor_that_started_it():
    grandchild = Ractor(lambda: Ractor(lambda: Ractor.receive() * 2)).value()
    grandchild.send(21)
    assert grandchild.value() == 42


def test_a_coroutine_function_is_run_to_its_end():
    async def double():
        return await Ractor.areceive() * 2

    ractor = Ractor(double)
    ractor.send(4)
    assert ractor.value() == 8


@pytest.mark.parametrize("size", [1, 1_000_000])
def test_the_value_belongs_to_the_first_ractor_that_takes_it(size):
    ractor = Ractor(bytes, size)
    assert ractor.value() == bytes(size)
    assert ractor.value() is ractor.value()
    error = failure_of(Ractor(Ractor.value, ractor)).__cause__
    assert type(error) is RactorError
    assert "first ractor" in str(error)


def test_many_can_join_and_the_value_is_still_there():
    ractor = Ractor(Ractor.receive)
    joiners = [Ractor(Ractor.join, ractor) for _ in range(3)]
    threads = [threading.Thread(target=ractor.join) for _ in range(3)]
    for thread in threads:
        thread.start()
    ractor.send("kept")
    for thread in threads:
        thread.join()
    assert [joiner.value() for joiner in joiners] == [ractor] * 3
    assert ractor.value() == "kept"


def test_a_value_waits_for_a_handle_that_is_in_an_unread_message():
    port = Port()
    Ractor(lambda port: port.send(Ractor(str, 5).join()), port).join()
    assert port.receive().value() == "5"


def test_join_times_out_but_never_for_a_ractor_that_has_ended():
    ractor = Ractor(Ractor.receive)
    with pytest.raises(TimeoutError):
        ractor.join(timeout=0.01)
    other = Ractor(int)
    eventually(lambda: "terminated" in repr(other))
    assert other.value(timeout=0) == 0
    ractor.send(1)
    assert asyncio.run(ractor.avalue(timeout=30)) == 1


def test_a_ractor_cannot_join_itself():
    with pytest.raises(RactorError, match="its own end"):
        Ractor.current().join()


@pytest.mark.parametrize(
    ("attempt", "said"),
    [
        (lambda: Ractor(3), "runs a function"),
        (lambda: Ractor(int, name=3), "name"),
        (lambda: Ractor(int, template="x"), "Template"),
        (lambda: Ractor.select([]), "ports and ractors"),
        (lambda: Ractor.receive(timeout="1"), "timeout"),
        (lambda: Ractor.current().interrupt("stop"), "exception"),
    ],
)
def test_bad_arguments_are_named(attempt, said):
    with pytest.raises(TypeError, match=said):
        attempt()

"""The wait before a worker is replaced."""

import signal
import time
from types import SimpleNamespace

import pytest

from shunter._production._back_off import BackOff


def death(age=0, returncode=1, died_with_clients=False):
    ready_at = time.monotonic() - age
    return SimpleNamespace(
        ready_at=ready_at, returncode=returncode, died_with_clients=died_with_clients
    )


@pytest.mark.parametrize(
    ("cause", "longest"),
    [({}, 5), ({"died_with_clients": True}, 1), ({"returncode": -signal.SIGKILL}, 0.4)],
)
def test_the_wait_doubles_up_to_a_limit_and_ends_with_a_worker_that_lasted(cause, longest):
    back_off = BackOff()
    delays = [back_off.note_death(death(**cause)) for _ in range(10)]
    assert delays[:4] == [0, 0.1, 0.2, 0.4]
    assert max(delays) == delays[-1] == longest
    assert back_off.note_death(death(age=60, **cause)) == 0
    assert not back_off.waiting

"""The pool's decisions, apart from its processes."""

import contextlib
import signal
import time
from types import SimpleNamespace

import pytest

from shunter._command.options import make_settings
from shunter._production.back_off import BackOff
from shunter._production.fair_share import FairShare
from shunter._production.recycling import Limits
from shunter._production.scoreboard import Scoreboard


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


def test_jitter_spreads_the_request_limit_upward_only():
    options = {"limit_max_requests": 100, "limit_max_requests_jitter": 10}
    workers = [Limits(make_settings("main:app", options)) for _ in range(100)]
    due = [sum(bool(each.exceeded(count)) for each in workers) for count in (99, 105, 110)]
    assert 0 == due[0] < due[1] < due[2] == 100


@pytest.fixture
def shares():
    with contextlib.closing(Scoreboard.create()) as scoreboard:
        made = [FairShare(scoreboard, slot) for slot in range(2)]
        for slot, share in enumerate(made):
            scoreboard.add_slot(slot)
            share.is_accepting = True
            share.publish()
        yield made


def take_all_it_may(share):
    taken = []
    while share.has_room():
        taken.append(object())
        share.note_accepted(taken[-1])
        share.add(taken[-1])
    return taken


def test_a_greedy_worker_gets_no_further_ahead_than_one_connection(shares):
    first, second = shares
    for _ in range(3):
        take_all_it_may(first)
        assert len(first) - len(second) in (0, 1)
        take_all_it_may(second)
    assert len(first) == len(second) == 3


def test_a_worker_has_room_again_when_a_connection_closes_or_its_peer_leaves(shares):
    first, second = shares
    (connection,) = take_all_it_may(first)
    first.discard(connection)
    assert len(take_all_it_may(first)) == 1
    second.is_accepting = False
    second.publish()
    assert first.has_room()

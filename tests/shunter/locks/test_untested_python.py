"""On an interpreter that is not tested, the report reads no memory and says what it cannot know."""

import dis
import threading

import pytest

from shunter._libraries import reloader_internals
from shunter._locks._frames import bytecode, slots
from shunter._locks._showing.as_html import render_html
from shunter._locks._showing.as_json import render_json
from shunter._locks._showing.as_text import render_text
from tests.shunter.locks.hangs import LIMIT, directly, undo
from tests.support import eventually


@pytest.fixture
def untested(monkeypatch):
    monkeypatch.setattr(reloader_internals, "IS_TESTED", False)
    monkeypatch.setattr(slots, "_memory", slots._memory.__wrapped__)
    monkeypatch.setattr(bytecode, "_code_infos", {})
    # To use either of these would now be an error, which the report would log.
    monkeypatch.setattr(slots, "_Memory", None)
    monkeypatch.setattr(dis, "Bytecode", None)


def test_crossed_locks_are_waits_whose_holders_are_not_known(stage, impatient, untested, caplog):
    left, right = threading.Lock(), threading.Lock()
    both = threading.Barrier(2, timeout=LIMIT)

    def take(first, second):
        with first:
            both.wait()
            with second:
                pass

    stage.request("a", lambda: take(left, right))
    stage.request("b", lambda: take(right, left))
    eventually(lambda: all(stage.owner(name, "a with statement").overdue for name in "ab"))
    diagnosis = stage.diagnose()
    undo(left)
    assert diagnosis.status == "waiting"
    assert [owner.waits_for for owner in diagnosis.report.owners] == [(), ()]
    for render in (render_text, render_html):
        assert "holders of ordinary locks and pools are not known" in render([diagnosis.report])
    assert '"sees_holders": false' in render_json([diagnosis.report])
    assert caplog.records == []


def test_the_advice_blames_no_missing_release(stage, impatient, untested):
    seats = threading.Semaphore()
    _, b = stage.queue_up(
        lambda: directly(seats, stage.hold), lambda: directly(seats, int), "Semaphore"
    )
    assert (b.waits_for, b.holder_unknown) == ((), True)
    eventually(lambda: stage.owner("b").overdue)
    advice = " ".join(finding.advice for finding in stage.diagnose().findings)
    assert "not known on this Python" in advice
    assert "release()" not in advice

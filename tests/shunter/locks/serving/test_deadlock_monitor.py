"""The log tells of a deadlock that nobody asks about."""

import logging
import threading

from shunter._locks._gathering.capture import capture
from shunter._locks._serving import deadlock_monitor
from tests.shunter.locks.hangs import cross, directly, undo
from tests.support import eventually


def test_a_lasting_deadlock_is_logged_once(stage, monkeypatch, caplog):
    monkeypatch.setattr(deadlock_monitor, "LASTING_SECONDS", 0.05)
    monkeypatch.setattr(deadlock_monitor, "logger", logging.getLogger(__name__))
    watcher = deadlock_monitor.DeadlockMonitor(
        stage.loop, lambda: capture(stage.loop), "http://here/locks"
    )
    left, right = threading.Lock(), threading.Lock()
    cross(stage, left, right)
    eventually(lambda: watcher.look() or caplog.messages)
    stage.request("latecomer", lambda: directly(left, int))
    eventually(lambda: stage.owner("latecomer", " on ").waited > 0.1)
    watcher.look()
    undo(left)
    [message] = caplog.messages
    assert "has been deadlocked" in message
    assert "in the same order" in message
    assert "wait for each other" in message
    assert message.count("hangs.py:") in (2, 4)
    assert message.endswith("The full stacks are at http://here/locks")
    assert len(message.splitlines()) <= 14

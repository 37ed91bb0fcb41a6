"""The advice fits the hang."""

import pytest

from shunter._locks import WorkerReport
from shunter._locks._judging.diagnosis import Diagnosis
from shunter._locks._report import Frame
from tests.shunter.locks.made_up import diagnose, owner


@pytest.mark.parametrize(
    ("holds", "wanted", "advice"),
    [
        (("running",), "loading", "holding running: wrap it in permit_concurrent_loads"),
        (("running",), "unloading", "holding running: no permit lets an unload in"),
        (("running", "loading"), "running", "holding loading: nothing else runs until that ends"),
        (("running", "lock a", "lock b"), "lock b", "holding lock b: release the lock before"),
    ],
)
def test_the_advice_for_a_deadlock_fits_what_the_child_awaits(holds, wanted, advice):
    parent = owner(1, holds=holds, waits_in="Thread.join", waits_for=(2,))
    [finding] = diagnose(parent, owner(2, awaits=wanted, blocked_by=(1,))).findings
    assert finding.kind == "deadlock"
    assert finding.advice.startswith(f"#1 GET /1 waits in Thread.join while {advice}")


def test_a_wait_that_can_end_is_not_called_a_deadlock():
    sleeper = owner(1, holds=("running",), waits_in="time.sleep")
    diagnosis = diagnose(sleeper, owner(2, awaits="unloading", blocked_by=(1,)))
    assert (diagnosis.status, diagnosis.cycles) == ("waiting", [])
    assert "permit" not in diagnosis.findings[0].advice


def test_a_slow_import_is_not_told_to_await():
    stack = (Frame("model.py", 3, "<module>", "weights = load()", is_app=True),)
    [finding] = Diagnosis(WorkerReport(1, blocking_stack=stack)).findings
    assert finding.headline == "The event loop is blocked by an import"
    assert "await" not in finding.advice

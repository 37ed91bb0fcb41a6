import contextlib

import pytest

from shunter._locks._gathering import explaining, survey
from tests.shunter.locks.hangs import Stage


@pytest.fixture
def stage(monkeypatch):
    monkeypatch.setattr(survey, "_TIMED_CYCLE_SECONDS", 0.05)
    monkeypatch.setattr(survey, "_LOCKED_FILE_SECONDS", 0.05)
    with contextlib.closing(Stage()) as stage:
        yield stage


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(explaining, "_OVERDUE_SECONDS", 0.01)

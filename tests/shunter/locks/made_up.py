"""Reports that are made up for a test's purpose."""

from hypothesis import strategies as st

from shunter._locks import WorkerReport
from shunter._locks._judging.diagnosis import Diagnosis
from shunter._locks._report import Frame, OwnerReport

graphs = st.lists(st.sets(st.integers(0, 16), max_size=3), max_size=16)


def owner(number, line=None, **state):
    stack = (Frame("main.py", line or number, "view", "work()", is_app=True),)
    return OwnerReport(number, "task", f"GET /{number}", stack=stack, **state)


def owners_of(graph):
    return [owner(n, awaits="loading", blocked_by=tuple(ids)) for n, ids in enumerate(graph)]


def diagnose(*owners):
    return Diagnosis(WorkerReport(1, owners))

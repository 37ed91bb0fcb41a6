"""Cycles, groups, advice and escaping, from reports made up for the purpose."""

import itertools
import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shunter._locks import ReloadRecord, WorkerReport, render_text
from shunter._locks._diagnosis import Diagnosis
from shunter._locks._drawing import draw
from shunter._locks._graph import find_cycles
from shunter._locks._html import render_html
from shunter._locks._json import render_json
from shunter._locks._report import Frame, Owner

graphs = st.lists(st.sets(st.integers(0, 16), max_size=3), max_size=16)


def owner(number, line=None, **state):
    stack = (Frame("main.py", line or number, "view", "work()", is_app=True),)
    return Owner(number, "task", f"GET /{number}", stack=stack, **state)


def owners_of(graph):
    return [owner(n, awaits="loading", blocked_by=tuple(ids)) for n, ids in enumerate(graph)]


def diagnose(*owners):
    return Diagnosis(WorkerReport(1, owners))


@settings(deadline=None, derandomize=True, database=None, max_examples=300)
@given(graphs)
def test_a_cycle_is_exactly_those_who_can_reach_each_other(graph):
    nodes = range(len(graph))
    reaches = {(a, b) for a in nodes for b in graph[a]}
    for via, a, b in itertools.product(nodes, repeat=3):
        if (a, via) in reaches and (via, b) in reaches:
            reaches.add((a, b))
    cycles = {tuple(b for b in nodes if {(a, b), (b, a)} <= reaches) for a in nodes} - {()}
    assert find_cycles(owners_of(graph)) == sorted(map(list, cycles))


def test_a_cycle_may_be_longer_than_the_recursion_limit():
    assert find_cycles(owners_of([{(n + 1) % 5000} for n in range(5000)])) == [list(range(5000))]


@settings(deadline=None, derandomize=True, database=None)
@given(graphs)
def test_boxes_stay_inside_the_drawing_and_never_overlap(graph):
    drawing = draw(diagnose(*owners_of(graph)).groups)
    assert (drawing is None) == (not any(n < len(graph) for ids in graph for n in ids))
    nodes = drawing.nodes if drawing else []
    for node in nodes:
        assert 0 <= node.x <= drawing.width - node.width
        assert 0 <= node.y - drawing.top <= drawing.height - node.height
    for a, b in itertools.combinations(nodes, 2):
        assert abs(a.x - b.x) > a.width or abs(a.y - b.y) > a.height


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


def test_those_queued_behind_a_cycle_are_not_part_of_it():
    diagnosis = diagnose(
        owner(1, awaits="running", blocked_by=(3,)),
        owner(2, holds=("running",), waits_in="Thread.join", waits_for=(3,)),
        owner(3, awaits="loading", blocked_by=(2,)),
    )
    assert diagnosis.cycles == [[2, 3]]
    assert [group.first.id for group in diagnosis.groups] == [2, 3, 1]


def test_owners_on_one_line_share_a_stack_and_are_all_listed():
    owners = tuple(owner(n, line=7, holds=(f"lock row-{n}",)) for n in range(1000))
    text = render_text([WorkerReport(1, owners)])
    assert text.count("main.py:7") == 1
    assert all(f"GET /{n}: holds lock row-{n}\n" in text for n in range(1000))


def report_full_of(text):
    stack = (Frame(text, 1, text, text, is_app=True), Frame(text, 2, text, text))
    holder = Owner(1, text, holds=(f"lock {text}",), stack=stack)
    waiters = [
        Owner(n, text, text, awaits=f"lock {text}", blocked_by=(1,), stack=stack) for n in (2, 3, 4)
    ]
    reloads = (ReloadRecord(0, (text,), "replaced", 0.1, text),)
    return WorkerReport(1, (holder, *waiters), blocking_stack=stack, reloads=reloads)


def test_users_text_cannot_forge_a_line_or_steer_a_terminal():
    text = render_text([report_full_of("a\nb\r\x1b[2J\x9b\u2028\u202e\udcff")])
    assert len(text.splitlines()) == len(render_text([report_full_of("a")]).splitlines())
    assert text.replace("\n", "").isprintable()
    assert r"a\nb\r\x1b[2J" in text


def test_users_text_is_never_markup():
    page = render_html([report_full_of('"><xmp>\udcff')]).encode()
    assert b"<xmp" not in page
    assert b"&#34;&gt;&lt;xmp&gt;" in page


def test_json_keeps_users_text_as_it_is():
    text = 'a\n"é\udcff'
    [worker] = json.loads(render_json([report_full_of(text)]).encode())["workers"]
    assert worker["owners"][1]["label"] == worker["reloads"][0]["reason"] == text


@pytest.mark.parametrize("render", [render_text, render_html])
def test_a_report_without_workers_or_stacks_can_be_shown(render):
    assert "workers" in render([])
    bare = (Owner(1, "first", holds=("running",)), Owner(2, "b", awaits="loading", blocked_by=(1,)))
    assert "#1 first is at work while holding running" in render([WorkerReport(1, bare)])

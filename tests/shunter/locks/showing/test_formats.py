"""Text, HTML and JSON, with crowds and with hostile names."""

import json

import pytest

from shunter._locks import ReloadRecord, WorkerReport, render_text
from shunter._locks._report import AppRactor, Frame, OwnerReport
from shunter._locks._showing.as_html import render_html
from shunter._locks._showing.as_json import render_json
from tests.shunter.locks.made_up import owner


def test_owners_on_one_line_share_a_stack_and_are_all_listed():
    owners = tuple(owner(n, line=7, holds=(f"lock row-{n}",)) for n in range(1000))
    text = render_text([WorkerReport(1, owners)])
    assert text.count("main.py:7") == 1
    assert all(f"GET /{n}: holds lock row-{n}\n" in text for n in range(1000))


def report_full_of(text):
    stack = (Frame(text, 1, text, text, is_app=True), Frame(text, 2, text, text))
    holder = OwnerReport(1, text, holds=(f"lock {text}",), stack=stack)
    waiters = [
        OwnerReport(n, text, text, awaits=f"lock {text}", blocked_by=(1,), stack=stack)
        for n in (2, 3, 4)
    ]
    reloads = (ReloadRecord(0, (text,), "replaced", 0.1, text),)
    outside = OwnerReport(5, text, waits_in=text, waits_on=text, waits_for=(1,), keeps=(text,))
    return WorkerReport(
        1,
        (holder, *waiters, outside),
        blocking_stack=stack,
        reloads=reloads,
        ractors=(AppRactor(text, 2, stack, text),),
    )


def test_users_text_cannot_forge_a_line_or_steer_a_terminal():
    text = render_text([report_full_of("a\nb\r\x1b[2J\x9b\u2028\u202e\udcff")])
    assert len(text.splitlines()) == len(render_text([report_full_of("a")]).splitlines())
    assert text.replace("\n", "").isprintable()
    assert r"a\nb\r\x1b[2J" in text


def test_users_text_is_never_markup():
    page = render_html([report_full_of('"><xmp>\udcff')]).encode()
    assert b"<xmp" not in page
    assert b"&quot;&gt;&lt;xmp&gt;" in page


def test_json_keeps_users_text_as_it_is():
    text = 'a\n"é\udcff'
    [worker] = json.loads(render_json([report_full_of(text)]).encode())["workers"]
    assert worker["owners"][1]["label"] == worker["reloads"][0]["reason"] == text


@pytest.mark.parametrize("render", [render_text, render_html])
def test_a_report_without_workers_or_stacks_can_be_shown(render):
    assert "workers" in render([])
    bare = (
        OwnerReport(1, "first", holds=("running",)),
        OwnerReport(2, "b", awaits="loading", blocked_by=(1,)),
    )
    assert "#1 first is at work while holding running" in render([WorkerReport(1, bare)])

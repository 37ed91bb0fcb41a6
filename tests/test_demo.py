"""The demo as `make demo` serves it, from a copy that the tests may edit."""

import contextlib
import json
import shutil
from pathlib import Path

import psutil
import pytest
from playwright.sync_api import expect
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

from tests.support import eventually

DEMO = Path(__file__).parents[1] / "demo_app"
MARKUP = "<img src=x onerror=alert(1)> & <b>more</b>"

expect.set_options(timeout=30_000)


@pytest.fixture
def demo(project, tmp_path):
    shutil.copytree(
        DEMO, project.root / "demo_app", ignore=shutil.ignore_patterns("*.sqlite3*", "__pycache__")
    )
    return project.serve(
        *("--reload", "--refresh", "--workers", 2),
        app="demo_app.main:app",
        env={"DEMO_DATABASE": str(tmp_path / "notes.sqlite3")},
    )


def append(project, name, text):
    file = project.root / "demo_app" / name
    file.write_text(file.read_text() + text)


def post(demo, **fields):
    return demo.request("POST", "/notes", json.dumps(fields))


def sockets_on_both_workers(demo, stack):
    sockets = {}

    def connect_another():
        socket = stack.enter_context(connect(f"ws://127.0.0.1:{demo.port}/live", proxy=None))
        sockets.setdefault(json.loads(socket.recv(30))["worker"], socket)
        return len(sockets) == 2

    eventually(connect_another)
    return sockets.values()


def test_a_note_reaches_the_clients_of_every_worker_before_and_after_a_reload(project, demo):
    for generation in (1, 2):
        with contextlib.ExitStack() as stack:
            sockets = sockets_on_both_workers(demo, stack)
            assert post(demo, topic="Idea", text=f"note {generation}").status == 204
            for socket in sockets:
                board = json.loads(socket.recv(30))
                assert board["notes"][0]["text"] == f"note {generation}"
                assert board["generation"] == generation
            append(project, "greeting.py", "# saved\n")
            for socket in sockets:
                with pytest.raises(ConnectionClosed) as closed:
                    socket.recv(30)
                assert closed.value.rcvd.code == 1012
    assert "Traceback" not in demo.log


def test_a_bad_note_is_refused_with_the_reason(demo):
    for fields, reason in [
        ({"topic": "Idea"}, "JSON with a topic and a text"),
        ({"topic": "Idea", "text": 7}, "JSON with a topic and a text"),
        ({"topic": "Idea", "text": "\ud800"}, "JSON with a topic and a text"),
        ({"topic": "Gossip", "text": "hello"}, "one of: Idea, To do, Question"),
        ({"topic": "Idea", "text": "  "}, "1 to 280 characters"),
        ({"topic": "Idea", "text": "x" * 281}, "1 to 280 characters"),
    ]:
        reply = post(demo, **fields)
        assert reply.status == 400
        assert reason in reply.text
    assert demo.request("DELETE", f"/notes/{10**30}").status == 204


def test_the_board_is_live_and_the_page_follows_an_edit(project, demo, page):
    requested, errors = [], []
    page.on("request", lambda request: requested.append(request.url))
    page.on("pageerror", lambda error: errors.append(error))
    page.goto(demo.url)
    notes = page.locator("#notes li p")
    expect(notes).to_have_count(6)
    expect(page.locator(".cache dd")).to_have_text(["7", "4", "3"])
    expect(page.locator("#generation")).to_have_text("1")
    assert (
        psutil.Process(demo.process.pid)
        in psutil.Process(int(page.inner_text("#worker"))).parents()
    )

    page.get_by_label("Note", exact=True).fill(MARKUP)
    page.get_by_role("button", name="Pin it").click()
    expect(notes.first).to_have_text(MARKUP)
    expect(page.locator(".cache dd")).to_have_text(["8", "4", "4"])

    page.get_by_label("Note", exact=True).fill("half a thou")
    append(project, "greeting.py", f"def headline():\n    return {MARKUP!r}\n")
    expect(page.locator("h1")).to_have_text(MARKUP)
    expect(page.locator("#generation")).to_have_text("2")
    expect(page.get_by_label("Note", exact=True)).to_have_value("half a thou")
    append(project, "assets/page.css", "h1 { color: rgb(1, 2, 3) }")
    expect(page.locator("h1")).to_have_css("color", "rgb(1, 2, 3)")

    expect(page.locator("#live")).to_contain_text("generation 2")
    post(demo, topic="Question", text="from elsewhere")
    expect(notes.first).to_have_text("from elsewhere")
    page.get_by_label("Remove this note").first.click()
    expect(notes.first).to_have_text(MARKUP)
    assert errors == []
    assert all(url.startswith(demo.url) for url in requested)


def test_the_edit_that_the_page_invites_resumes_at_the_end_of_the_import(project, demo):
    file, words = project.root / "demo_app/greeting.py", "Save a file."
    for new_words in ("One edit.", "And another."):
        assert words in demo.get().text
        file.write_text(file.read_text().replace(words, words := new_words))
    assert words in demo.get().text
    assert demo.log.count("ms: resumed at the end of the import") == 2


def test_ractors_share_out_the_primes(demo, page):
    page.goto(demo.url)
    page.get_by_role("button", name="Count primes").click()
    expect(page.locator("#primes")).to_contain_text("41,538 primes")
    assert len(set(page.locator("#shares li span:first-child").all_inner_texts())) == 4


def test_the_deadlock_shows_on_debug_locks_and_ends_and_the_permit_avoids_it(demo, page):
    page.goto(demo.url)
    link = page.get_by_role("link", name="/debug/locks").get_attribute("href")
    page.get_by_role("button", name="Deadlock for").click()
    eventually(
        lambda: "in join_holding_the_lock" in (text := demo.get(link).text) and "loader" in text
    )
    expect(page.locator("#locks")).to_contain_text("Deadlocked until the thread gave up")
    page.get_by_role("button", name="permit_concurrent_loads").click()
    expect(page.locator("#locks")).to_contain_text("The thread loaded")

"""/debug/locks on real servers that are stuck in real ways."""

import os
import select
import signal

import httpx
import pytest
from websockets.sync.client import connect

from tests.shunter.locks.stuck_app import BEARER, MAIN, TOKEN, sites
from tests.support import eventually

APPS_OWN = '"the app\'s own"'


@pytest.fixture
def start(project):
    with sites(project) as start:
        yield start


def app_lines(stack):
    return [
        (frame["file"], frame["function"], frame["source"]) for frame in stack if frame["is_app"]
    ]


def has_owner_in(call):
    return lambda worker: any(owner["waits_in"] == call for owner in worker["owners"])


def test_a_thread_that_joins_a_child_that_loads_blocks(start):
    site = start("reload")
    client = site.begin("/join")
    site.worker_with_status("deadlocked")
    site.server.wait_for_log("loader")  # The interlock speaks up once a wait has lasted 5 s.
    assert select.select([client], [], [], 0)[0] == []
    assert site.workers()[0]["status"] == "deadlocked"


@pytest.mark.parametrize("mode", ["reload", "uvicorn"])
def test_the_report_shows_both_sides_of_that_deadlock(start, mode):
    site = start(mode)
    site.begin("/join")
    worker = site.worker_with_status("deadlocked")
    parent, child = worker["owners"]
    assert (parent["label"], parent["holds"]) == ("GET /join", ["running"])
    assert (parent["waits_in"], parent["waits_for"]) == ("Thread.join", [child["id"]])
    assert app_lines(parent["stack"]) == [("main.py", "join", "child.join()")]
    assert (child["name"], child["awaits"]) == ("loader", "loading")
    assert child["blocked_by"] == [parent["id"]]
    assert app_lines(child["stack"])[0][:2] == ("main.py", "load_user")
    assert worker["cycles"] == [[parent["id"], child["id"]]]
    for shown in (site.text(), site.text("text/html")):
        advice = "waits in Thread.join while holding running: wrap it in permit_concurrent_loads"
        assert f"GET /join {advice}" in shown
        assert "load_user" in shown
        assert "awaits loading" in shown


@pytest.mark.parametrize("mode", ["reload", "uvicorn"])
def test_with_permit_concurrent_loads_it_finishes(start, mode):
    site = start(mode)
    assert site.server.get("/permit").json() == ["User"]
    assert site.worker_with_status("idle")["owners"] == []


def test_a_request_that_a_blocked_loop_keeps_from_finishing_closes_a_cycle(start):
    site = start("reload")
    site.begin("/wait/stock")
    site.worker_that(has_owner_in("asyncio.Event.wait"))
    site.begin("/permit-on-the-loop")
    worker = site.worker_with_status("deadlocked")
    assert worker["cycles"] == [[owner["id"] for owner in worker["owners"]]]
    assert "GET /wait/stock waits in a blocked loop" in worker["findings"][0]["advice"]


@pytest.mark.parametrize("mode", ["reload", "production", "uvicorn"])
def test_a_task_shows_its_whole_await_chain_and_nothing_that_was_sent(start, mode):
    site = start(mode)
    site.begin("/wait/stock?key=hush-query", "Cookie: hush-header\r\n")
    [owner] = site.worker_that(has_owner_in("asyncio.Event.wait"))["owners"]
    assert owner["label"] == "GET /wait/stock"
    assert [function for _, function, _ in app_lines(owner["stack"])] == ["wait", "wait_for_stock"]
    for accept in ("text/plain", "text/html", "application/json"):
        assert "/wait/stock" in (shown := site.text(accept))
        assert "hush" not in shown
        assert TOKEN not in shown


@pytest.mark.parametrize("mode", ["reload", "production", "uvicorn"])
def test_it_answers_while_the_thread_pool_is_full(start, mode):
    site = start(mode)
    for _ in range(43):
        site.begin("/thread")

    def count(worker, call):
        return sum(owner["waits_in"] == call for owner in worker["owners"])

    worker = site.worker_that(
        lambda w: (count(w, "Event.wait on never"), count(w, "the thread pool's queue")) == (40, 3)
    )
    assert worker["findings"][0]["headline"] == "The thread pool is full, with 3 calls queued"


def test_it_shows_the_line_that_blocks_one_workers_loop(start):
    site = start("reload", "--workers", "2")
    eventually(lambda: [worker["status"] for worker in site.workers()] == ["idle", "idle"])
    site.begin("/sleep")
    worker = site.worker_that(lambda w: w["answered"] and app_lines(w["blocking_stack"]))
    assert worker["status"] == "loop blocked"
    assert app_lines(worker["blocking_stack"]) == [("main.py", "sleep", "time.sleep(60)")]
    assert worker["findings"][0]["frame"]["source"] == "time.sleep(60)"
    eventually(lambda: sorted(w["status"] for w in site.workers()) == ["idle", "loop blocked"])


@pytest.mark.linux("reads /proc")
def test_it_shows_the_line_that_holds_the_gil(start):
    site = start("reload")
    site.begin("/regex")
    worker = site.worker_that(lambda w: not w["answered"] and app_lines(w["blocking_stack"]))
    [(file, function, source)] = app_lines(worker["blocking_stack"])
    assert (file, function) == ("main.py", "regex")
    assert "re.match" in source


def test_a_stopped_worker_is_silent_until_it_is_continued(start):
    site = start("reload")
    pid = site.server.get("/").json()["pid"]
    os.kill(pid, signal.SIGSTOP)
    assert site.worker_with_status("not answering")["pid"] == pid
    os.kill(pid, signal.SIGCONT)
    assert site.worker_with_status("idle")["pid"] == pid


def test_a_breakpoint_is_not_called_a_blocked_loop(start):
    site = start("reload")
    site.begin("/pdb")
    [finding] = site.worker_that(lambda w: w["in_debugger"] and w["blocking_stack"])["findings"]
    assert finding["headline"] == "The worker is stopped in the debugger"
    assert finding["frame"]["function"] == "debug"


def test_it_lists_each_workers_generation_and_reloads(start, project):
    site = start("reload")
    [before] = site.workers()
    project.write({"main.py": MAIN.replace('"loaded": loaded', '"edited": True')})
    assert site.server.get("/").json()["edited"]
    after = site.worker_that(lambda worker: worker["reloads"])
    assert after["generation"] > before["generation"]
    assert after["reloads"][-1]["files"] == ["main.py"]
    assert f"{after['reloads'][-1]['way']} in " in site.text()


@pytest.mark.parametrize("mode", ["reload", "production"])
def test_sigusr1_logs_every_worker_and_the_blocking_line(start, mode):
    site = start(mode, "--workers", "2")
    eventually(lambda: [worker["status"] for worker in site.workers()] == ["idle", "idle"])
    pids = [worker["pid"] for worker in site.workers()]
    site.begin("/sleep")

    def logged_once_more():
        reports = site.server.log.count(f"Worker {pids[0]} (")
        site.server.process.send_signal(signal.SIGUSR1)
        site.server.wait_for_log(f"Worker {pids[0]} (", reports + 1)
        return site.server.log

    eventually(lambda: "time.sleep(60)" in logged_once_more())
    assert f"Worker {pids[1]} (" in site.server.log


@pytest.mark.parametrize("mode", ["reload", "uvicorn"])
def test_in_development_only_local_requests_need_no_token(start, mode):
    server = start(mode, env={"SHUNTER_DEBUG_TOKEN": TOKEN}).server
    assert server.get("/debug/locks").text.startswith("Worker ")
    for headers in ({"Host": "shop.example"}, {"X-Forwarded-For": "127.0.0.1"}):
        assert server.get("/debug/locks", headers).text == APPS_OWN
        assert server.get("/debug/locks", headers | BEARER).text.startswith("Worker ")


def test_in_production_everyone_needs_the_token(start):
    server = start("production").server
    assert server.get("/debug/locks").text == APPS_OWN
    assert server.get("/debug/locks", {"Authorization": "Bearer guess"}).text == APPS_OWN
    assert server.get("/debug/locks", BEARER).text.startswith("Worker ")


def test_in_production_without_a_token_there_is_no_page(project):
    project.write({"main.py": MAIN})
    server = project.serve()
    assert server.get("/debug/locks").text == APPS_OWN
    assert server.get("/debug/locks", {"Authorization": "Bearer None"}).text == APPS_OWN


@pytest.mark.parametrize("mode", ["reload", "production"])
def test_the_path_can_be_changed_and_lies_below_the_root_path(start, mode):
    server = start(mode, "--debug-path", "/_locks", "--root-path", "/shop").server
    assert server.get("/_locks", BEARER).text.startswith("Worker ")
    assert server.get("/debug/locks", BEARER).text == APPS_OWN


def test_a_client_of_the_unix_socket_is_local(project, tmp_path_factory):
    path = tmp_path_factory.mktemp("uds") / "s"
    project.write({"main.py": MAIN})
    project.start("shunter", "main:app", "--reload", "--uds", path)
    with httpx.Client(transport=httpx.HTTPTransport(uds=str(path)), timeout=30) as client:

        def home():
            try:
                return client.get("http://localhost/")
            except httpx.ConnectError:
                return None

        eventually(home)
        assert client.get("http://localhost/debug/locks").text.startswith("Worker ")
        assert client.get("http://shop.example/debug/locks").text == APPS_OWN


@pytest.mark.parametrize("mode", ["reload", "production"])
def test_ordinary_hangs_are_explained_and_idle_connections_are_not_counted(start, mode):
    def has_a_waiting_ractor(worker):
        return any(ractor["waits_in"] == "Ractor.receive" for ractor in worker["ractors"])

    site = start(mode)
    with connect(f"ws://127.0.0.1:{site.server.port}/socket", close_timeout=0, proxy=None):
        assert site.begin("/stream").recv(1)
        site.begin("/ractor")
        worker = site.worker_that(lambda w: w["findings"] and has_a_waiting_ractor(w))
    [finding] = worker["findings"]
    assert worker["status"] == "waiting"
    assert finding["headline"].endswith("in Ractor.value on pricer")
    [ractor] = worker["ractors"]
    assert (ractor["label"], ractor["waits_in"]) == ("ractor 'pricer'", "Ractor.receive")
    assert app_lines(ractor["stack"]) == [("main.py", "price", "return Ractor.receive()")]

    site.begin("/sell")
    site.begin("/refund")
    # The first such report may have listed its requests just before the second came.
    site.worker_with_status("deadlocked")
    worker = site.worker_with_status("deadlocked")
    owners = {owner["label"]: owner for owner in worker["owners"]}
    sell, refund = owners["GET /sell"], owners["GET /refund"]
    assert (sell["keeps"], sell["waits_on"]) == (["stock"], "till")
    assert (sell["waits_for"], refund["waits_for"]) == ([refund["id"]], [sell["id"]])
    assert worker["cycles"] == [sorted([sell["id"], refund["id"]])]

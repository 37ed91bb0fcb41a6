"""Files that are not code: only a save causes a reload, and one save causes no loop."""

import os

import pytest

from tests.shunter.cold_start import MAIN, answering, reloads, serve_logic


@pytest.mark.parametrize("name", ["status.json", "worker.log", "export.csv", "page.html", "a.css"])
def test_a_file_that_each_request_reads_causes_no_reload(project, name):
    server = serve_logic(project, answering(f"open('{name}').read()") | {name: "0"})
    project.write({name: "1"})
    assert server.get().text == "'1'"
    assert reloads(server) == []


def test_a_file_that_a_request_cached_counts_unless_the_application_writes_it(project):
    above = "import functools\nread = functools.cache(lambda name: open(name).read())"
    value = "open('own.json', 'w').close(), *map(read, ['a.sql', 'own.json'])"
    server = serve_logic(project, answering(value, above) | {"a.sql": "0", "own.json": "0"})
    project.write({"own.json": "1"})
    assert server.get().text == "(None, '0', '')"
    project.write({"a.sql": "1"})
    assert server.get().text == "(None, '1', '')"
    assert len(reloads(server)) == 1


def test_a_rotating_log_outside_the_project_causes_no_reload(project):
    above = """
import logging.handlers
def start():
    logging.root.addHandler(logging.handlers.TimedRotatingFileHandler('../app.log'))
"""
    server = serve_logic(project, answering("logging.error('hit')", above) | {"../app.log": ""})
    server.get()
    assert project.root.with_name("app.log").read_text() == "hit\nhit\n"
    assert reloads(server) == []


def generating(number):
    above = "import os\nos.system('date +NOW=%s%N > made.py; date +%N > made.txt')\n"
    return answering(number, above + "import made\nTEXT = open('made.txt').read()")


@pytest.mark.linux("date has %N")
def test_what_the_import_generates_and_then_reads_costs_no_second_reload(project):
    server = serve_logic(project, generating(0))
    for number in (1, 2):
        project.write(generating(number))
        assert [server.get().text, server.get().text] == [str(number)] * 2
    assert len(reloads(server)) == 2


def test_several_workers_that_each_generate_a_module_come_to_rest(project):
    above = "import os\nos.system('echo A = 1 > $$.tmp; mv $$.tmp made.py')\nimport made"
    server = serve_logic(project, answering(0, above), "--workers=2")
    project.write(answering(1, above))
    # The save costs one load and the generated module at most two. Each request may start one.
    assert [server.get().text for _ in range(3)] == ["1"] * 3
    count = len(reloads(server))
    assert (server.get().text, len(reloads(server))) == ("1", count)


def test_a_file_that_each_load_changes_stops_a_loop_but_a_save_of_it_counts(project):
    above = "import os\nSEEN = open('count').read()\nos.system('echo x >> count')"
    server = serve_logic(project, answering("SEEN[:5]", above) | {"count": ""})
    assert server.log.count("Not reloading for 'count'") == 1
    assert len(reloads(server)) == 1
    project.write({"count": "saved"})
    assert server.get().text == "'saved'"


def test_a_watcher_that_the_lifespan_starts_causes_no_loop(project):
    above = """
import os, subprocess
VERSION = os.path.getmtime('out.css')
def start():
    subprocess.Popen('cat ../go > ../x; cp ../x out.css; echo built', shell=True)
"""
    os.mkfifo(pipe := project.root.with_name("go"))
    server = serve_logic(project, answering(0, above) | {"out.css": "a"})
    for builds in (1, 2):
        pipe.write_text("a")
        server.wait_for_log("built", builds)
        server.get()
    assert len(reloads(server)) == 1
    project.write({"out.css": "saved"})
    server.get()
    assert len(reloads(server)) == 2


def test_saves_of_a_configuration_file_during_each_load_all_count(project):
    above = """
SEEN = open('site.toml').read()
def start():
    print('starting with', SEEN, flush=True)
    open('../go').read()
"""
    os.mkfifo(pipe := project.root.with_name("go"))
    project.write({"main.py": MAIN, "site.toml": "0", **answering("SEEN", above)})
    server = project.serve("--reload")
    for number in range(3):
        server.wait_for_log(f"starting with {number}")
        if number < 2:
            project.write({"site.toml": str(number + 1)})
        os.close(os.open(pipe, os.O_WRONLY))
    assert server.get().text == "'2'"


def test_a_file_that_only_an_earlier_worker_wrote_counts_again(project):
    server = serve_logic(project, answering("open('site.toml', 'w').close()"))
    above = "import functools\nread = functools.cache(lambda: open('site.toml').read())"
    project.write(answering("read()", above))
    assert server.get().text == "''"
    project.write({"site.toml": "saved"})
    assert server.get().text == "'saved'"


def test_a_file_that_is_named_like_configuration_but_is_read_anew_causes_no_reload(project):
    files = answering("time.sleep(0.2) or open('status.yaml').read()", "import time")
    server = serve_logic(project, files | {"status.yaml": "0"})
    server.get()
    project.write({"status.yaml": "1"})
    assert server.get().text == "'1'"
    assert reloads(server) == []


@pytest.mark.parametrize("write", ["open('app.log', 'a')", "sqlite3.connect('app.db')"])
def test_a_new_module_counts_in_a_listed_folder_that_the_app_writes_to(project, write):
    above = f"import glob, sqlite3\nFOUND = sorted(glob.glob('r_*.py'))\ndef start():\n    {write}"
    server = serve_logic(project, answering("FOUND", above) | {"r_a.py": "A = 1"})
    project.write({"app.db-wal": ""})
    assert (server.get().text, reloads(server)) == ("['r_a.py']", [])
    project.write({"r_b.py": "A = 1"})
    assert server.get().text == "['r_a.py', 'r_b.py']"


POLLERS = """
import asyncio, threading

def poll(has_read):
    open("thread.txt").read(), has_read.set(), threading.Event().wait()

async def apoll(has_read):
    open("task.txt").read(), has_read.set(), await asyncio.Event().wait()

async def app(scope, receive, send):
    global KEPT, TASK
    if scope["type"] == "lifespan":
        await receive()
        in_thread, in_task = threading.Event(), asyncio.Event()
        threading.Thread(target=poll, args=[in_thread], daemon=True).start()
        TASK = asyncio.create_task(apoll(in_task))
        in_thread.wait(), await in_task.wait()
        KEPT = open("own.txt").read() + await asyncio.to_thread(lambda: open("pool.txt").read())
        await send({"type": "lifespan.startup.complete"})
        await receive()
        return await send({"type": "lifespan.shutdown.complete"})
    await send({"type": "http.response.start", "status": 200, "headers": []})
    await send({"type": "http.response.body", "body": KEPT.encode()})
"""


def test_a_file_that_a_background_task_began_to_poll_during_the_startup_causes_no_reload(project):
    names = ["thread.txt", "task.txt", "own.txt", "pool.txt"]
    server = serve_logic(project, {"main.py": POLLERS} | dict.fromkeys(names, "0"))
    for name, answer, count in zip(names, ["00", "00", "10", "11"], [0, 0, 1, 2], strict=True):
        project.write({name: "1"})
        assert (server.get().text, len(reloads(server))) == (answer, count)


# What the app has above its handler, and how that gets a number from a file that it never imports.
RUN_ELSEWHERE = {
    "runpy": ("import runpy\nK = []", "(K or K.append(runpy.run_path('far.py')) or K)[0]['N']"),
    "pool": (
        "import concurrent.futures as cf\nPOOL = cf.ProcessPoolExecutor(1)\n"
        "def job():\n    import far\n    return far.N",
        "POOL.submit(job).result()",
    ),
    "command": (
        "import subprocess, sys\ndef start():\n    global N\n"
        "    N = int(subprocess.check_output([sys.executable, '-c', 'import far; print(far.N)']))",
        "N",
    ),
}


@pytest.mark.parametrize("flags", [[], ["--keep-state"]])
@pytest.mark.parametrize("case", RUN_ELSEWHERE)
def test_a_python_file_that_the_app_runs_without_importing_it_counts(project, case, flags):
    above, value = RUN_ELSEWHERE[case]
    server = serve_logic(project, answering(value, above) | {"far.py": "N = 1"}, *flags)
    for number in (22, 333):
        project.write({"far.py": f"N = {number}"})
        assert server.get().text == str(number)

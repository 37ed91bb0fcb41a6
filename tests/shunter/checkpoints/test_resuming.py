"""Where a reload resumes, what ends the checkpoints, and what the log says of both."""

import contextlib
import os
import signal

import psutil
import pytest

from tests.shunter.cold_start import MAIN, answering, cold_answer, last_reload, reloads, serve_logic
from tests.support import Project, eventually, is_gone

THE_END = "resumed at the end of the import"


def with_library(project, **modules):
    site = Project(project.root.with_name("site"))
    site.write({f"{name}.py": text for name, text in modules.items()})
    return {"PYTHONPATH": str(site.root)}


def test_an_edit_to_a_body_imports_nothing_again_and_forgets_what_requests_did(project):
    above = "print('importing', 'logic', flush=True)\nSEEN = []"
    server = serve_logic(project, answering("SEEN.append(0) or SEEN", above))
    for number in (1, 2):
        project.write(answering(f"SEEN.append({number}) or SEEN", above))
        assert server.get().text == f"[{number}]"
        assert last_reload(server) == THE_END
    assert server.log.count("importing logic") == 1

    def workers():
        return server.get("/debug/locks?format=json").json()["workers"]

    eventually(lambda: len(workers()) == 1)  # The old one is listed until its process has ended.
    assert [it["way"] for it in workers()[0]["reloads"]] == ["replaced", "replaced"]


def test_an_edit_to_a_statement_resumes_ever_closer_to_it(project):
    above = "import time\nprint('the', 'top', flush=True)\ntime.sleep(0.2)\nWORD = {}"
    server = serve_logic(project, answering("WORD", above.format(0)))
    for number in (1, 2, 3):
        project.write(answering("WORD", above.format(number)))
        assert server.get().text == str(number)
    assert last_reload(server) == (
        "resumed at logic.py:4 because in logic.py, a top-level statement has changed"
    )
    assert server.log.count("the top") == 2


def test_a_save_that_does_not_compile_costs_no_checkpoint(project):
    server = serve_logic(project, answering(0))
    project.write({"logic.py": "def answer(:"})
    assert "SyntaxError" in server.get().text
    project.write(answering(1))
    assert server.get().text == "1"
    assert last_reload(server) == THE_END


OBSTACLES = {
    "store.py:2 started a thread": "import threading as t\n(T := t.Timer(99, id)).start(); T.ident",
    "store.py:2 connected to a database": "import sqlite3\nsqlite3.connect('db').close()",
    "store.py:1 wrote to out.txt": "open('out.txt', 'w').close()",
    "store.py:1 wrote to count.txt": "open('count.txt', 'a').close()",
    "store.py:2 asked for its process id": "import os\nPID = os.getpid()",
    "store.py:3 asked for its process id": "import multiprocessing\n\nmultiprocessing.Process()",
    "store.py:1 asked for its process id": "import multiprocessing as m; m.current_process().pid",
    "store.py:2 started a command": "import subprocess\nsubprocess.run('true')",
    "store.py:3 started a ractor": "import ractor_core\nR = ractor_core.Ractor\nR(int).join()",
    "data.txt open": "FILE = open('data.txt')",
    "store.py:2 left a socket open": "import socket\nS = socket.socket()",
    "made shared memory or a semaphore": """
        import multiprocessing
        LOCK = multiprocessing.get_context('fork').Lock()
    """,
    "the import connected to a database": """
        import psycopg
        try:
            psycopg.connect(host='/nowhere')
        except psycopg.OperationalError:
            pass
    """,
}


@pytest.mark.parametrize("cause", OBSTACLES)
def test_what_cannot_be_copied_or_checked_is_done_by_every_worker(project, cause):
    above = "import store, time\nprint('after', 'it', flush=True)\ntime.sleep(0.3)"
    server = serve_logic(
        project, {"store.py": OBSTACLES[cause], "data.txt": "", **answering(0, above)}
    )
    project.write(answering(1, above))
    assert server.get().text == "1"
    assert server.log.count("after it") == 2
    is_external = any(it in cause for it in ("connected", "wrote", "command"))
    remedy = ". --fast would save" if is_external else ": do that in the lifespan"
    assert cause + remedy in last_reload(server)


def test_what_only_the_first_import_does_costs_one_reload_and_is_named(project):
    above = "import os; os.makedirs('uploads', exist_ok=True)"
    server = serve_logic(project, answering(0, above))
    for number, story in enumerate(["because last time logic.py:1 wrote to uploads", THE_END], 1):
        project.write(answering(number, above))
        assert server.get().text == str(number)
        assert story in last_reload(server)


def test_what_a_factory_does_is_judged_as_an_import_is(project):
    factory = "import main\ndef make():\n    open('starts', 'a').write('x')\n    return main.app"
    server = serve_logic(project, answering(0) | {"f.py": factory}, "--factory", app="f:make")
    project.write(answering("open('starts').read()"))
    assert server.get().text == "'xx'"


def test_a_checkpoint_comes_to_lie_just_before_what_ends_them(project):
    files = {"quick.py": "print('in', 'quick', flush=True)", "store.py": "open('x', 'w').close()"}
    server = serve_logic(project, files | answering(0, "import quick, store"))
    for number in (1, 2):
        project.write(answering(number, "import quick, store"))
        assert server.get().text == str(number)
    assert "resumed before store.py" in last_reload(server)


def test_what_is_harmless_ends_no_checkpoints(project):
    above = """
import logging.handlers, os, platform, sqlite3, subprocess, tempfile, warnings, numpy, busy_library
logging.basicConfig(handlers=[logging.handlers.TimedRotatingFileHandler('app.log')])
class EachRecord(logging.Handler):
    def emit(self, record):
        open('records.log', 'a').close()
EachRecord().handle(logging.makeLogRecord({}))
os.makedirs('.', exist_ok=True)
MEMORY = sqlite3.connect(':memory:')
tempfile.gettempdir(), platform.processor()
subprocess.check_output(['echo', 'always the same'])
numpy.ones((300, 300)) @ numpy.ones((300, 300))
warnings.warn('its source is shown')
busy_library.log()
"""
    library = """
        import multiprocessing
        open(__file__ + '.cache', 'w').close()
        def log():
            print(multiprocessing.current_process().pid)
    """
    env = with_library(project, busy_library=library)
    server = serve_logic(project, answering("logging.error('one line')", above), env=env)
    project.write(
        answering("(numpy.ones((300, 300)) @ numpy.ones((300, 300))).max().item()", above)
    )
    assert server.get().text == "300.0"
    assert last_reload(server) == THE_END


def test_an_import_that_tunes_the_collector_starts_from_the_usual_thresholds(project):
    above = "import gc\ngc.set_threshold(*(it * 10 for it in gc.get_threshold()))"
    server = serve_logic(project, answering("gc.get_threshold()", above))
    assert server.get().text == cold_answer(project)


def test_a_log_that_was_rotated_is_opened_again(project):
    above = "import logging\nlogging.basicConfig(filename='app.log')"
    server = serve_logic(project, answering(0, above))
    (project.root / "app.log").rename(project.root / "app.log.1")
    project.write(answering("logging.error('new')", above))
    server.get()
    assert "new" in (project.root / "app.log").read_text()


def test_a_command_is_run_again_and_compared(project):
    revision = project.root.with_name("revision")
    revision.write_text("a")
    above = f"import subprocess\nWORD = subprocess.check_output(['cat', '{revision}'], text=True)"
    server = serve_logic(project, answering(0, above))
    revision.write_text("b")
    project.write(answering("WORD", above))
    assert server.get().text == "'b'"
    assert f"`cat {revision}` now gives a different result" in last_reload(server)


def test_a_command_that_may_have_effects_runs_once_for_each_save(project):
    above = "import subprocess\nsubprocess.check_output('printf x >>../runs; date +%N', shell=True)"
    server = serve_logic(project, answering(0, above))
    for number in (1, 2):
        project.write(answering(f"{number}, open('../runs').read()", above))
        assert server.get().text == repr((number, "x" * (number + 1)))


def test_what_the_old_worker_writes_as_it_leaves_is_read_by_the_new(project):
    above = """
import atexit, pathlib
FILE = pathlib.Path('count')
COUNT = int(FILE.read_text())
atexit.register(lambda: FILE.write_text(str(COUNT + 1)))
"""
    server = serve_logic(project, answering(0, above) | {"count": "0"})
    for count in (1, 2):
        project.write(answering(f"COUNT, {count}", above))
        assert server.get().text == f"({count}, {count})"
    assert len(reloads(server)) == 2


@pytest.mark.parametrize("seeding", ["", "random.seed(1); numpy.random.seed(1); OWN.seed(1)"])
def test_generators_repeat_only_if_they_were_seeded(project, seeding):
    above = f"import random, numpy.random\nOWN = random.Random()\n{seeding}"
    above += f"\nRNG = numpy.random.default_rng({1 if seeding else None})"
    draws = "random.random(), numpy.random.random(), OWN.random(), RNG.random()"
    server = serve_logic(project, answering(0, above))
    answers = []
    for padding in ("", " "):
        project.write(answering(draws + padding, above))
        answers.append(server.get().text.split(", "))
    assert last_reload(server) == THE_END
    assert [a == b for a, b in zip(*answers, strict=True)] == [bool(seeding)] * 4
    assert (", ".join(answers[0]) == cold_answer(project)) == bool(seeding)


def test_a_module_that_is_imported_with_loggings_lock_held_can_be_edited(project):
    formatter = "import logging\nclass Mine(logging.Formatter):\n    word = {}"
    config = (
        "{'version': 1, 'disable_existing_loggers': False, 'formatters': {'a': {'()': 'f.Mine'}}}"
    )
    above = f"import logging.config\nlogging.config.dictConfig({config})\nimport f"
    server = serve_logic(project, answering("f.Mine.word", above) | {"f.py": formatter.format(0)})
    for number in (1, 2, 3):
        project.write({"f.py": formatter.format(number)})
        assert server.get().text == str(number)


def test_imports_in_two_threads_at_once_are_followed(project):
    env = with_library(
        project,
        events="import threading\nINSIDE, GO_ON = threading.Event(), threading.Event()",
        slow="import events\nevents.INSIDE.set()\nevents.GO_ON.wait()",
        releases="import events\nevents.GO_ON.set()",
    )
    above = """
import events, threading
(thread := threading.Thread(target=__import__, args=['slow'])).start()
events.INSIDE.wait()
import releases
thread.join()
"""
    server = serve_logic(project, answering(0, above), env=env)
    project.write(answering(1, above))
    assert (server.get().text, last_reload(server)) == ("1", THE_END)


def test_no_preload_means_no_checkpoints(project):
    server = serve_logic(project, answering(0), "--no-preload")
    project.write(answering(1))
    assert server.get().text == "1"
    assert last_reload(server) == "replaced from a cold start"


@pytest.mark.parametrize("when", ["start", "answer"])
def test_a_worker_that_crashes_because_it_was_resumed_is_started_cold(project, when):
    fragile = """
        import os, signal
        PID = os.getpid()
        def use():
            if os.getpid() != PID:
                signal.raise_signal(signal.SIGKILL)
    """

    def version(number):
        above = "import fragile\n" + ("start = fragile.use" if when == "start" else "")
        return answering(f"fragile.use() or {number}", above)

    server = serve_logic(project, version(0), env=with_library(project, fragile=fragile))
    for number in (1, 2, 3):
        project.write(version(number))
        assert server.get().text == str(number)
    assert "No worker will resume there again" in server.log
    assert server.log.count(f"{THE_END} crashed") <= 2  # the warning, and that reload's line
    assert THE_END not in last_reload(server).partition(" because")[0]


def test_a_crash_that_a_cold_start_has_too_is_not_held_against_the_checkpoint(project):
    above = "import signal"
    server = serve_logic(project, answering(0, above))
    project.write(answering("signal.raise_signal(signal.SIGKILL)", above))
    assert server.get().status == 500
    for number in (1, 2):
        project.write(answering(number, above))
        assert server.get().text == str(number)
    assert last_reload(server) == THE_END


def idle_processes(server):
    """All below the keeper but the worker, which has threads."""
    [keeper] = psutil.Process(server.process.pid).children()
    for process in keeper.children(recursive=True):
        with contextlib.suppress(psutil.NoSuchProcess):
            if process.num_threads() == 1:
                yield process


def test_it_goes_on_when_every_checkpoint_has_been_killed(project):
    server = serve_logic(project, answering(0))
    for process in idle_processes(server):
        with contextlib.suppress(psutil.NoSuchProcess):
            process.kill()
    project.write(answering(1))
    assert server.get().text == "1"


def test_checkpoints_end_with_a_server_that_is_killed(project):
    server = serve_logic(project, answering(0))
    family = psutil.Process(server.process.pid).children(recursive=True)
    assert len(family) >= 4  # the keeper, the template, a checkpoint and the worker
    os.kill(server.process.pid, signal.SIGKILL)

    eventually(lambda: all(is_gone(it.pid) for it in family))


def test_the_locks_page_shows_where_an_import_is_stuck(project):
    project.write({"main.py": MAIN, "logic.py": "import time\nprint('stuck')\ntime.sleep(999)"})
    server = project.serve("--reload")
    server.wait_for_log("stuck")
    eventually(lambda: "logic.py:3" in server.get("/debug/locks").text)


def test_a_fork_that_hangs_is_given_up_at_the_next_save(project):
    above = """
import os, time
def hang():
    if os.path.exists('../hang'):
        print('the fork', 'hangs', flush=True)
        time.sleep(999)
os.register_at_fork(after_in_child=hang)
"""
    server = serve_logic(project, answering(0, above), "--keep-state")  # which has no spare
    project.write({"../hang": "", **answering(1, f"{above}os.environ['A'] = '1'\n1 / 0")})
    server.wait_for_log("the fork hangs")
    project.write({"../hang": None, **answering(2)})
    assert server.get().text == "2"

"""An import that starts a thread or makes an event loop keeps its checkpoints, and still works."""

import pytest

from tests.shunter.checkpoints.test_resuming import with_library
from tests.shunter.cold_start import answering, last_reload, serve_logic

THE_END = "resumed at the end of the import"

# What the import does, and an expression that is true if it works in a worker.
WORKING = {
    "thread": (
        "ran = threading.Event()\n"
        "T = threading.Thread(target=lambda: ran.set() or threading.Event().wait(), daemon=True)\n"
        "T.start()\nassert T.is_alive() and T in threading.enumerate()",
        "ran.wait(20) and T.is_alive() and T in threading.enumerate()",
    ),
    "thread that is only made": (
        "go = threading.Event()\nT = threading.Thread(target=go.wait)",
        "(T.start(), T.is_alive(), go.set(), T.join(), T.is_alive()) == (None, 1, None, None, 0)",
    ),
    "thread that has ended before another starts": (
        "(T := threading.Thread(target=int)).start(); T.join()\n"
        "ran = threading.Event()\nthreading.Thread(target=ran.set).start()",
        "ran.wait(20)",
    ),
    "thread that a fork would restart": (
        "def begin():\n"
        "    threading.Thread(target=threading.Event().wait, name='x', daemon=True).start()\n"
        "begin()\nos.register_at_fork(after_in_child=begin)",
        "[it.name for it in threading.enumerate()].count('x') == 1",
    ),
    "thread and a query": (
        "threading.Timer(999, int).start()\nimport subprocess\nsubprocess.check_output(['uname'])",
        "True",
    ),
    "thread after a pool has been shut down": (
        "import concurrent.futures as f\n(P := f.ThreadPoolExecutor()).submit(int).result()\n"
        "P.shutdown()\nran = threading.Event()\nthreading.Thread(target=ran.set).start()",
        "ran.wait(20)",
    ),
    "task": (
        "import contextvars\ndone = []\nasync def note():\n    done.append(1)\n"
        "TASK = asyncio.get_running_loop().create_task(note())",
        "done == [1] and TASK.get_loop() is asyncio.get_running_loop()",
    ),
    "spare loop with a reader": (
        "LOOP = asyncio.new_event_loop()\nR, W = os.pipe()\nLOOP.add_reader(R, LOOP.stop)\n"
        "LOOP.call_soon_threadsafe(os.write, W, b'x')\n"
        "def run():\n    with __import__('concurrent.futures').futures.ThreadPoolExecutor() as p:\n"
        "        p.submit(LOOP.run_forever).result(20)\n    return os.read(R, 9)",
        "run() == b'x'",
    ),
}  # fmt: skip


@pytest.mark.linux("holds threads, and renews event loops")
@pytest.mark.parametrize(
    ("case", "loop"), [*((it, "uvloop") for it in WORKING), ("task", "asyncio")]
)
def test_a_body_edit_still_resumes_at_the_end(project, case, loop):
    above, works = WORKING[case]
    above = f"import asyncio, os, threading\n{above}"
    server = serve_logic(project, answering(f"0, {works}", above), "--loop", loop)
    for number in (1, 2):
        project.write(answering(f"{number}, {works}", above))
        assert server.get().text == f"({number}, True)"
        assert last_reload(server) == THE_END


WAITS = {
    "event": "ready.wait()",
    "join": "thread.join()",
    "sleep": "while not seen:\n    time.sleep(0.001)",
    "polls an event": "while not ready.is_set():\n    pass",
    "polls the thread": "while thread.is_alive():\n    pass",
    "bare lock": "lock.acquire()",
    "compiled code": "os.read(reading, 1)",
    "identifier": "assert thread.ident and thread.native_id\nthread.join()",
}
WAITER = """
import os, threading, time
ready, lock, seen, (reading, writing) = threading.Event(), threading.Lock(), [], os.pipe()
lock.acquire()
def work():
    seen.append(1), ready.set(), lock.release(), os.write(writing, b'x')
(thread := threading.Thread(target=work)).start()
{}
SEEN = list(seen)
"""


@pytest.mark.parametrize("wait", WAITS)
def test_an_import_that_waits_for_its_thread_gets_it(project, wait):
    server = serve_logic(project, answering("SEEN", WAITER.format(WAITS[wait])))
    assert server.get().text == "[1]"


# The part of APScheduler's interface that Shunter uses.
SCHEDULER = {
    "apscheduler/__init__": "",
    "apscheduler/schedulers/base": "class BaseScheduler:\n    def add_job(self, job): ...",
}


def test_a_schedulers_thread_is_not_held(project):
    above = """
import apscheduler.schedulers.base, threading
(thread := threading.Thread(target=int)).start()
HAS_STARTED = thread._started.is_set()
"""
    env = with_library(project, **SCHEDULER)
    assert serve_logic(project, answering("HAS_STARTED", above), env=env).get().text == "True"


def test_each_worker_schedules_its_jobs_itself(project):
    above = """
from apscheduler.schedulers.base import BaseScheduler
BaseScheduler().add_job(int)
print("job", "added", flush=True)
"""
    server = serve_logic(project, answering(0, above), env=with_library(project, **SCHEDULER))
    project.write(answering(1, above))
    assert (server.get().text, server.log.count("job added")) == ("1", 2)


@pytest.mark.linux("holds threads")
def test_a_fork_of_the_import_neither_inherits_threads_nor_holds_its_own(project):
    above = """
import os, threading
def start():
    (thread := threading.Thread(target=threading.Event().wait, daemon=True)).start()
    return thread
start()
if not (pid := os.fork()):
    os._exit(10 * start()._started.is_set() + len(os.listdir("/proc/self/task")))
CODE = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
"""
    assert serve_logic(project, answering("CODE", above)).get().text == "12"


def test_no_checkpoint_is_taken_while_a_library_holds_a_lock_that_its_fork_handler_takes(project):
    library = """
        import os, threading
        LOCK = threading.Lock()
        os.register_at_fork(
            before=LOCK.acquire, after_in_parent=LOCK.release, after_in_child=LOCK.release
        )
        def add():
            with LOCK:
                import slow
    """
    env = with_library(project, locking=library, slow="import time\ntime.sleep(0.5)")
    server = serve_logic(project, answering(0, "import locking\nlocking.add()"), env=env)
    project.write(answering(1, "import locking\nlocking.add()"))
    assert (server.get().text, last_reload(server)) == ("1", THE_END)


def test_a_library_that_needs_a_running_loop_gets_the_one_that_serves(project):
    library = "import asyncio\ndef start():\n    return asyncio.get_running_loop()"
    above = "import asyncio, scheduler\nLOOP = scheduler.start()"
    files = answering("LOOP is asyncio.get_running_loop()", above)
    server = serve_logic(project, files, env=with_library(project, scheduler=library))
    assert server.get().text == "True"


@pytest.mark.linux("holds threads")
def test_an_import_that_spins_is_held_up_only_once(project):
    above = WAITER.format("WAS_HELD = not thread._started.is_set()\nwhile not seen:\n    pass")
    server = serve_logic(project, answering("SEEN, WAS_HELD", above))
    assert server.get().text == "([1], True)"
    project.write(answering("SEEN, WAS_HELD", f"import sys{above}"))
    assert server.get().text == "([1], False)"


def test_an_import_that_fails_without_its_thread_is_tried_again_with_it(project):
    above = WAITER.format("assert thread._started.is_set()\nthread.join()")
    server = serve_logic(project, answering("SEEN", above))
    assert server.get().text == "[1]"
    assert "AssertionError" not in server.log


@pytest.mark.linux("holds threads")
def test_a_failure_that_no_thread_caused_leaves_threads_held(project):
    above = "import threading\nthreading.Thread(target=threading.Event().wait, daemon=True).start()"
    server = serve_logic(project, answering(0, f"{above}\nmisspelt"))
    assert "NameError" in server.get().text
    for number in (1, 2):
        project.write(answering(number, above))
        assert server.get().text == str(number)
    assert last_reload(server) == THE_END

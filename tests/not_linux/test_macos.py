"""Reloading on macOS: on the system itself, or on Linux under the rules of sitecustomize.py."""

import os
import subprocess
import sys

import pytest

from tests.shunter.cold_start import MAIN, answering, last_reload, serve_logic
from tests.shunter.integrations.django.support import VIEWS, runserver
from tests.support import MACOS_RULES

THE_END = "resumed at the end of the import"
SLOW = "import time\ntime.sleep(0.3)  # so that the log gives advice"
# The simulation's loops have no kqueue, and their first descriptor is a socket.
LOOP = "a socket" if sys.platform == "linux" else "an event loop"
ENDED_THREAD = "import threading\n(T := threading.Thread(target=int)).start(); T.join()"


@pytest.fixture(autouse=True)
def _macos(monkeypatch):
    if sys.platform == "linux":
        monkeypatch.setenv("PYTHONPATH", str(MACOS_RULES), os.pathsep)
    for name in [it for it in os.environ if it.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)  # urllib would not ask the system


def save_twice(project, value, above):
    server = serve_logic(project, answering(f"0, {value}", above))
    for number in (1, 2):
        project.write(answering(f"{number}, {value}", above))
        assert server.get().text == f"({number}, True)"
    assert "about to fork" not in server.log
    return server


def test_an_app_that_asks_for_the_proxies_keeps_its_checkpoints(project, monkeypatch):
    monkeypatch.setenv("FTP_IN_SYSTEM_SETTINGS", "ftp://proxy.invalid")
    above = """
import httpx, urllib.request as urllib
def ask():
    return urllib.getproxies(), urllib.proxy_bypass("printer.local")
CLIENT, AT_IMPORT = httpx.Client(), ask()
"""
    value = "AT_IMPORT == ask() and urllib._get_proxies.__module__ == '_scproxy'"
    assert last_reload(save_twice(project, value, above)) == THE_END


@pytest.mark.parametrize(
    ("above", "obstacle"),
    [
        (ENDED_THREAD, "logic.py:2 started a thread"),
        ("import threading\nthreading.Timer(999, int).start()", "logic.py:2 started a thread"),
        (
            "import ctypes\nC = ctypes.CDLL(None)\n"
            "C.pthread_create(ctypes.byref(ctypes.c_void_p()), None, C.pause, None)",
            "started a thread",
        ),
        ("import mmap\nSHARED = mmap.mmap(-1, 8)", "made shared memory"),
        ("import asyncio\nLOOP = asyncio.new_event_loop()", f"left {LOOP} open"),
    ],
    ids=["ended thread", "running thread", "compiled thread", "shared memory", "event loop"],
)
def test_no_checkpoint_is_taken_where_a_fork_is_unsafe(project, above, obstacle):
    server = save_twice(project, "True", f"{above}\n{SLOW}")
    assert obstacle in server.log
    assert THE_END not in server.log


@pytest.mark.parametrize(("above", "imports"), [("", 1), (ENDED_THREAD, 2)], ids=["", "thread"])
def test_workers_share_an_import_only_until_it_has_had_a_thread(project, above, imports):
    project.write({"main.py": MAIN, **answering(1, f"{above}\nprint('imported', 'logic')")})
    server = project.serve("--workers", 2, "--preload-app", env={"PYTHONUNBUFFERED": "1"})
    server.wait_for_log("Application startup complete", 2)
    assert (server.get().text, server.log.count("imported")) == ("1", imports)


def test_a_server_that_has_had_a_thread_starts_its_workers_afresh(project):
    project.write({"serve.py": f"{ENDED_THREAD}\nfrom shunter.__main__ import main\nmain()"})
    server = serve_logic(project, answering(1), program="python serve.py")
    assert server.get().text == "1"


def test_a_project_that_is_reached_through_a_link_reloads(project):
    """As is every project in /tmp or /var."""
    (link := project.root.with_name("link")).symlink_to(project.root)
    server = serve_logic(project, answering(0), "--app-dir", link, cwd=link.parent)
    project.write(answering(1))
    assert (server.get().text, last_reload(server)) == ("1", THE_END)


def test_a_module_that_is_renamed_only_in_case_comes_and_goes(project):
    above = "try:\n    from word import word\nexcept ImportError:\n    word = str"
    body = "def word():\n    return {}\n".format
    server = serve_logic(project, {"Word.py": body(1), **answering("word()", above)})
    assert server.get().text == "''"
    (project.root / "Word.py").rename(project.root / "word.py")
    assert server.get().text == "1"
    project.write({"word.py": body(2)})
    assert server.get().text == "2"
    (project.root / "word.py").rename(project.root / "Word.py")
    assert server.get().text == "''"


def output_of(program):
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_packet_whose_descriptors_do_not_fit_is_dropped_whole():
    program = """
import os, resource
from ractor_core._transport.protocol import CONTROL_TYPE, Channel
sender, other = Channel.pair(CONTROL_TYPE)
receiver = Channel(other.detach(), CONTROL_TYPE)
receipt = sender.put("first", [1] * 100)
sender.put("second")
resource.setrlimit(resource.RLIMIT_NOFILE, (50, 50))
try:
    receiver.get(wait=False)
except OSError as error:
    print(error.strerror, receiver.get(wait=False))
"""
    assert output_of(program) == "Too many open files ('second', [])\n"


def test_each_request_to_a_keeper_that_has_ended_says_so():
    program = """
from ractor_core import RactorError
from ractor_core._transport.keeper_link import link
link.call("count")
link.stop_keeper()
for _ in range(2):
    try:
        link.call("count")
    except RactorError as error:
        print(error)
"""
    assert output_of(program).count("their keeper process has ended") == 2


def test_runserver_starts_no_thread_before_its_last_checkpoint(project):
    server = runserver(project)
    assert server.get("/version").text == "one"
    project.write({"yard/views.py": VIEWS.replace('"one"', '"two"')})
    assert (server.get("/version").text, last_reload(server)) == ("two", THE_END)


@pytest.mark.linux("tests the simulation")
def test_the_simulation_imposes_its_rules(tmp_path):
    program = f"""
import asyncio, os, uvloop
async def watch():
    os.mkfifo("fifo")
    asyncio.get_running_loop().add_reader(os.open("fifo", os.O_RDWR), int)
try:
    uvloop.run(watch())
except OSError as error:
    print(error.strerror, getattr(os, "process_cpu_count", os.cpu_count)() > 0, flush=True)
{ENDED_THREAD}
from ractor_core._cpython import fork
fork()
"""
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True
    )
    assert (done.stdout, done.returncode) == ("Invalid argument True\n", -6), done.stderr

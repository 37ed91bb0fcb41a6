"""Starting the pool, and failing to."""

import collections
import compileall
import contextlib
import json
import os
import socket

import pytest

from tests.shunter.cold_start import MAIN, answering
from tests.shunter.pool_support import answers_of_both_workers, fetch, journal, serve_pool
from tests.support import free_port

FAILING_LIFESPAN = """
    import contextlib
    from starlette.applications import Starlette

    @contextlib.asynccontextmanager
    async def lifespan(app):
        raise ConnectionError("no " + "database")
        yield

    app = Starlette(lifespan=lifespan)
"""
# Stands for an installed library: it is outside the project, and knows who imported it.
LIBRARY = "import os, time\ntime.sleep(0.3)  # worth sharing\nIMPORTED_BY = os.getpid()\n"
THREADED_LIBRARY = """
import threading
thread = threading.Thread(target=threading.Event().wait, daemon=True)
thread.start()
"""


@pytest.mark.parametrize(
    ("source", "app", "message"),
    [
        ("", "absent:app", 'Could not import module "absent"'),
        ("app = 'text'", "main:app", "main:app is of type str"),
        ("1 / 0", "main:app", "ZeroDivisionError"),
        ("import os; os._exit(7)", "main:app", "died"),
        (FAILING_LIFESPAN, "main:app", "ConnectionError: no database"),
    ],
    ids=["no module", "not an app", "import raises", "import exits", "lifespan raises"],
)
def test_a_failing_start_gives_one_message_and_a_failure_status(project, source, app, message):
    project.write({"main.py": source})
    server = project.start("shunter", app, "--port", free_port(), "--workers", 3)
    assert server.process.wait(30) == 3
    assert server.log.count(message) == 1
    assert server.log.count("ERROR") == 1
    assert "_production" not in server.log


def test_a_busy_port_is_named(project):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        server = project.start("shunter", "main:app", "--port", port, "--workers", 2)
        assert server.process.wait(30) == 3
    assert server.log.strip().endswith(f"127.0.0.1:{port}: Address already in use.")
    assert len(server.log.splitlines()) == 1


def test_keep_alive_clients_spread_over_workers_that_share_no_state(project):
    server = serve_pool(project, "--workers", 2)
    assert len(journal(project, "startup")) == 2, "the port opened before all workers were ready"
    with contextlib.ExitStack() as stack:
        connections = [stack.enter_context(contextlib.closing(server.connect())) for _ in range(40)]
        for connection in connections:
            connection.connect()
        answers = [json.loads(fetch(connection, "/about").body) for connection in connections]

    shares = collections.Counter(answer["pid"] for answer in answers)
    assert len(shares) == 2
    assert min(shares.values()) >= 10
    assert all(answer["active"] and answer["state"] == answer["pid"] for answer in answers)
    assert len({answer["random"] for answer in answers}) == 40


@pytest.mark.parametrize(("flag", "shared"), [("--preload-app", True), ("--no-preload", False)])
def test_libraries_are_shared_with_preload_app_until_one_starts_a_thread(project, flag, shared):
    libraries = project.root.with_name("site-packages")
    libraries.mkdir()
    (libraries / "library.py").write_text(LIBRARY)
    (libraries / "threaded.py").write_text(THREADED_LIBRARY)
    logic = """
        import os, library, threaded
        def answer():
            return library.IMPORTED_BY, os.getpid(), threaded.thread.is_alive()
    """
    project.write({"main.py": MAIN, "logic.py": logic})
    server = project.serve("--workers", 2, flag, env={"PYTHONPATH": str(libraries)})
    importers, workers, alive = zip(*answers_of_both_workers(server), strict=True)
    assert len(set(workers)) == 2
    assert (len(set(importers)), alive) == (1 if shared else 2, (True, True))


def test_a_worker_prepares_once_and_has_no_interlock(project):
    word = """
        import shunter
        WORD = []

        @shunter.reloader.to_prepare
        async def prepare():
            WORD.append(repr(shunter.executor.interlock))
    """
    server = serve_pool(project, word=word)
    assert server.get("/word").json() == server.get("/word").json() == ["None"]


def test_an_import_may_run_an_event_loop_and_register_an_exit_handler(project):
    word = """
        import asyncio, atexit, pathlib
        WORD = asyncio.run(asyncio.sleep(0, "ran"))
        atexit.register(pathlib.Path("exited").touch)
    """
    server = serve_pool(project, word=word)
    assert server.get("/word").json() == "ran"
    server.stop()
    assert (project.root / "exited").exists()


@pytest.mark.parametrize("flags", [[], ["--workers=2", "--preload-app"]])
def test_compiled_files_that_were_unpacked_before_their_sources_are_kept(project, flags):
    project.write({"main.py": MAIN, **answering(0)})
    compileall.compile_dir(project.root, quiet=1)
    compiled = set(project.root.rglob("*.pyc"))
    for source in project.root.glob("*.py"):  # This leaves only its time of last change newer.
        os.utime(source, ns=(source.stat().st_atime_ns, source.stat().st_mtime_ns))
    assert project.serve(*flags, env={"PYTHONDONTWRITEBYTECODE": "1"}).get().text == "0"
    assert len(compiled) == 2
    assert set(project.root.rglob("*.pyc")) == compiled

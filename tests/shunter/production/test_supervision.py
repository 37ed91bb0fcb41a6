"""Workers that die, get stuck or grow old are replaced."""

import contextlib
import http.client
import os
import re
import signal

import psutil
import pytest

from tests.shunter.pool_support import (
    APP,
    Load,
    fetch,
    in_background,
    journal,
    serve_pool,
    workers,
)
from tests.support import eventually, free_port, is_gone


def test_a_dead_worker_is_replaced_and_leaves_nothing_behind(project):
    server = serve_pool(project)
    main = psutil.Process(server.process.pid)

    def footprint():
        processes = [main, *main.children(recursive=True)]
        return len(processes), main.num_threads(), sum(each.num_fds() for each in processes[:2])

    def crash():
        before = server.get("/pid").json()
        with pytest.raises((OSError, http.client.HTTPException)):
            server.get("/crash")
        assert server.get("/pid").json() != before

    crash()
    after_first = footprint()
    crash()
    crash()
    eventually(lambda: all(now <= then for now, then in zip(footprint(), after_first, strict=True)))
    assert len(re.findall(r"Worker \d+ died.* 7", server.log)) == 3


def test_workers_that_keep_dying_are_started_ever_more_slowly_until_one_lives(project):
    server = serve_pool(project, word="import os\nassert not os.path.exists('down')\nWORD = 'up'")
    project.write({"down": ""})
    os.kill(server.get("/pid").json(), signal.SIGKILL)
    server.wait_for_log("starts in 0.4 s")
    project.write({"down": None})
    assert server.get("/word").json() == "up"
    assert re.findall(r"starts in (\S+) s", server.log)[:3] == ["0.1", "0.2", "0.4"]


def kill_the_worker(project, server):
    before = len(journal(project, "startup"))
    os.kill(server.get("/pid").json(), signal.SIGKILL)
    eventually(lambda: len(journal(project, "startup")) > before)


@pytest.mark.parametrize("flags", [[], ["--preload-app"]])
def test_a_replacement_runs_the_code_of_the_worker_before_it_until_sighup(project, flags):
    # With --preload-app the checkpoint lies before the process id is asked for.
    word = "import os, time\ntime.sleep(0.3)\nimport own\nfrom parts.late import WORD"
    late = {"parts/__init__.py": "", "parts/late.py": "from .settings import WORD"}
    late["parts/settings.py"] = (  # a module may put an object in its own place
        "import sys, types\nsys.modules[__name__] = types.SimpleNamespace(WORD='deployed')"
    )
    project.write({"own.py": "import os\nos.getpid()", **late})
    server = serve_pool(project, *flags, word=word)
    project.write({"word.py": "WORD = 'pulled'", **dict.fromkeys(late)})
    kill_the_worker(project, server)
    assert server.get("/word").json() == "deployed"
    server.process.send_signal(signal.SIGHUP)
    server.wait_for_log("Restart complete")
    kill_the_worker(project, server)
    assert server.get("/word").json() == "pulled"


def test_a_replacement_imports_the_files_if_the_earlier_code_no_longer_starts(project):
    project.write({"old.txt": "old"})
    server = serve_pool(project, word="import pathlib\nWORD = pathlib.Path('old.txt').read_text()")
    project.write({"word.py": "WORD = 'new'", "old.txt": None})
    kill_the_worker(project, server)
    assert server.get("/word").json() == "new"
    assert "imports the project's files as they are now" in server.log


def test_workers_are_still_replaced_after_their_template_has_died(project):
    server = serve_pool(project)
    worker = psutil.Process(server.get("/pid").json())
    assert worker.ppid() != server.process.pid
    worker.parent().kill()
    with contextlib.suppress(psutil.NoSuchProcess):
        worker.kill()
    eventually(lambda: len(journal(project, "startup")) == 2)
    assert server.get("/pid").json() != worker.pid


def test_a_stuck_worker_is_logged_replaced_and_killed_but_one_in_a_debugger_is_not(project):
    word = """
        import os, pdb, shunter, sys
        WORD = "v0"

        @shunter.executor.to_run
        def stop_once():
            if not os.path.exists("stopped"):
                open("stopped", "w").close()
                pdb.Pdb(stdin=open("commands"), stdout=sys.stdout, nosigint=True).set_trace()
                pass
    """
    os.mkfifo(project.root / "commands")
    server = serve_pool(project, "--workers", 2, "--timeout-worker-healthcheck", 1, word=word)
    with (
        in_background(server.get, "/pid") as paused,
        open(project.root / "commands", "w") as debugger,
        in_background(server.get, "/block") as blocked,
    ):
        (stuck,) = eventually(lambda: journal(project, "block"))
        assert server.get("/pid").json() == journal(project, "startup")[2]
        assert "# the blocking line" in server.log
        eventually(lambda: is_gone(stuck))
        assert isinstance(blocked.exception(30), OSError)

        debugger.write("continue\n")
        debugger.flush()
        assert f"orker {paused.result(30).json()} " not in server.log


def test_by_default_stuck_workers_may_finish_as_far_as_their_number_and_time_allow(project):
    """The bounds are scaled down, in the main process."""
    script = """
        import sys, shunter
        from shunter._production import watchdog

        watchdog._DEFAULT_LIMIT, watchdog._PATIENCE_SECONDS = 0.5, int(sys.argv[2])
        watchdog._MOST_LEFT = 2
        shunter.run("main:app", port=int(sys.argv[1]), timeout_graceful_shutdown=0)
    """
    project.write({"serve.py": script, "main.py": APP, "word.py": "WORD = 'v0'"})

    def start(patience):
        server = project.start("python", "serve.py", port := free_port(), patience, port=port)
        server.wait_until_listening()
        return server

    with pytest.raises(ConnectionError):
        start(patience=1).get("/block")

    server, replies = start(patience=600), []
    with contextlib.ExitStack() as stack:
        for count in (2, 3, 4):
            replies.append(stack.enter_context(in_background(server.get, "/block")))
            eventually(lambda count=count: len(journal(project, "block")) == count)
            assert server.get("/pid").json() not in journal(project, "block")
        assert isinstance(replies[0].exception(30), OSError)
        assert "More than 2 workers have got stuck" in server.log
        project.write({"finish": ""})
        finished = [reply.result(30).json() for reply in replies[1:]]
    assert finished == journal(project, "block")[2:]
    eventually(lambda: all(map(is_gone, finished)))


def test_by_default_a_stuck_worker_stays_if_it_comes_back_before_any_successor_starts(project):
    script = """
        import sys, shunter
        from shunter._production import watchdog

        watchdog._DEFAULT_LIMIT = 0.5
        shunter.run("main:app", port=int(sys.argv[1]))
    """
    only_once = "open('lock', 'x').close()\nWORD = 'v0'"
    project.write({"serve.py": script, "main.py": APP, "word.py": only_once})
    server = project.start("python", "serve.py", port := free_port(), port=port)
    server.wait_until_listening()
    with in_background(server.get, "/block") as reply:
        server.wait_for_log("FileExistsError")
        project.write({"finish": ""})
        first = reply.result(30).json()
    server.wait_for_log(f"Worker {first} runs again")
    assert server.get("/pid").json() == first


def test_the_watchdog_spares_a_barrier_that_blocks_its_loop(project):
    word = """
        import shunter, time
        WORD = "v0"

        @shunter.executor.to_run
        async def migrate():
            async with shunter.barrier():
                time.sleep(2)
    """
    server = serve_pool(project, "--timeout-worker-healthcheck", 1, word=word)
    assert server.get("/word").json() == "v0"
    assert "stuck" not in server.log


def test_workers_are_recycled_by_request_count_without_losing_a_request(project):
    server = serve_pool(project, "--limit-max-requests", 20, "--limit-max-requests-jitter", 10)
    with Load(server, "/pid").losing_nothing() as load:
        eventually(lambda: len(set(load.bodies)) >= 4)
    limits = [int(limit) for limit in re.findall(r"limit of (\d+) requests", server.log)]
    assert len(limits) >= 3
    assert all(20 <= limit <= 30 for limit in limits)


def test_a_worker_is_recycled_when_it_outgrows_the_memory_limit(project):
    server = serve_pool(project, "--limit-max-memory", 150)
    first = server.get("/pid").json()
    assert server.get("/grow").status == 200
    eventually(lambda: journal(project, "shutdown") == [first])
    assert server.get("/pid").json() != first
    assert "above its limit of 150" in server.log


def test_a_memory_limit_that_no_worker_can_meet_recycles_none(project):
    server = serve_pool(project, "--limit-max-memory", 1)
    server.wait_for_log("ignores --limit-max-memory 1")
    assert "successor." not in server.log


def test_sigttin_and_sigttou_resize_the_pool_but_never_to_nothing(project):
    server = serve_pool(project)
    with Load(server).losing_nothing():
        server.process.send_signal(signal.SIGTTIN)
        eventually(lambda: len(workers(project)) == 2)
        server.process.send_signal(signal.SIGTTOU)
        eventually(lambda: len(workers(project)) == 1)
        server.process.send_signal(signal.SIGTTOU)
        server.wait_for_log("The last worker cannot be removed")


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_one_of_several_workers_that_gets_a_signal_makes_way_for_a_successor(project, number):
    server = serve_pool(project, "--workers", 2)
    first = server.get("/pid").json()
    with Load(server).losing_nothing():
        os.kill(first, number)
        eventually(lambda: journal(project, "shutdown") == [first])
    eventually(lambda: len(workers(project)) == 2)  # the process outlives its lifespan by a moment


def test_the_locks_page_needs_the_token_and_sigusr1_logs_it_for_all_workers(project):
    server = serve_pool(project, "--workers", 2, env={"SHUNTER_DEBUG_TOKEN": "sesame"})
    assert server.get("/debug/locks").status == 404
    with in_background(server.get, "/block") as blocked:
        eventually(lambda: journal(project, "block"))
        page = server.get("/debug/locks", {"Authorization": "Bearer sesame"}).text
        assert "# the blocking line" in page
        assert all(str(pid) in page for pid in workers(project))
        server.process.send_signal(signal.SIGUSR1)
        server.wait_for_log("# the blocking line")
        project.write({"finish": ""})
        assert blocked.result(30).status == 200


def test_no_process_outlives_a_killed_server(project):
    server = serve_pool(project, "--workers", 2)
    with contextlib.closing(server.connect()) as connection:
        fetch(connection, "/pid")
        family = [child.pid for child in psutil.Process(server.process.pid).children(True)]
        assert set(workers(project)) <= set(family)
        server.process.kill()
        eventually(lambda: all(map(is_gone, family)))


def test_losing_the_keeper_of_the_workers_ends_the_server_with_one_message(project):
    server = serve_pool(project)
    (keeper,) = psutil.Process(server.process.pid).children()
    keeper.kill()
    assert server.process.wait(30) == 3
    assert server.log.count("Cannot run workers any more") == 1
    assert "Traceback" not in server.log
    eventually(lambda: not workers(project))

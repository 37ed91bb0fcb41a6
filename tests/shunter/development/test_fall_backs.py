"""A fault of ours, or of a fork, makes a reload slower, and never becomes the app's error."""

import pytest

from tests.shunter.checkpoints.test_resuming import with_library
from tests.shunter.cold_start import MAIN, answering, last_reload, serve_logic
from tests.support import free_port

FAULT = """
    import pkgutil

    def fail(*arguments):
        raise LookupError("a bug")

    setattr(pkgutil.resolve_name("shunter.{}"), "{}", fail)
"""
AS_IT_FORKS = {
    "looking at descriptors": ("_checkpoints.fork_safety:ForkSafety", "before_fork"),
    "in the new process": ("_checkpoints.random_generators:RandomGenerators", "in_fork"),
}
AS_IT_FOLLOWS = {
    "after a module": ("_checkpoints.side_effects:SideEffects", "after_module"),
    "in an audit hook": ("_checkpoints.side_effects:SideEffects", "note_use"),
    "at the end": ("_checkpoints.libraries_first:LibrariesFirst", "review"),
}
FAULTS = AS_IT_FORKS | AS_IT_FOLLOWS
# The app would carry on with a wrong value if it were given our exception.
ABOVE = """
import fault
try:
    import word
    WORD = word.WORD + open("suffix.txt").read()
except LookupError:
    WORD = "our error"
"""


def with_fault(project, name):
    project.write({"word.py": "WORD = 'v'", "suffix.txt": "."})
    return with_library(project, fault=FAULT.format(*FAULTS[name]))


@pytest.mark.parametrize("name", FAULTS)
def test_an_exception_in_our_checkpoint_code_means_no_checkpoint(project, name):
    server = serve_logic(project, answering("WORD, 0", ABOVE), env=with_fault(project, name))
    assert server.get().text == "('v.', 0)"
    for number in (1, 2):
        project.write(answering(f"WORD, {number}", ABOVE))
        assert server.get().text == f"('v.', {number})"
    assert "did not load" not in server.log
    assert server.log.count("each reload is a plain load") == (name in AS_IT_FOLLOWS)


@pytest.mark.parametrize("name", ["looking at descriptors", "after a module", "in an audit hook"])
def test_with_preload_app_it_means_that_less_is_shared(project, name):
    project.write({"main.py": MAIN, **answering("WORD", ABOVE)})
    server = project.serve("--workers=2", "--preload-app", env=with_fault(project, name))
    assert server.get().text == "'v.'"
    assert "share no more of the import, as Shunter could not" in server.log


FRAGILE = """
    import os, resource
    PID = os.getpid()
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    CALLS = []

    def use():
        CALLS.append(1)
        if os.getpid() != PID and len(CALLS) > 1:
            os.abort()
"""


def test_no_worker_resumes_after_crashes_at_two_checkpoints(project):
    """The second request of a resumed worker crashes. It is tried again on a cold one."""
    slow = "import time\ntime.sleep(0.5)  # so that a checkpoint follows"
    env = with_library(project, fragile=FRAGILE, slow=slow)
    above = "import fragile, slow"
    server = serve_logic(project, answering("fragile.use() or 0", above), env=env)
    for number in (1, 2, 3):
        project.write(answering(f"fragile.use() or {number}", above))
        assert [server.get().text for _ in range(2)] == [str(number)] * 2
    assert server.log.count("No worker will resume there again") == 1
    assert server.log.count("No worker will resume anywhere again") == 1
    assert last_reload(server) == "replaced from a cold start"


def test_a_bug_in_a_reload_is_logged_and_no_old_code_is_served(project):
    site = """
        from shunter._development.pool import ReloadingPool

        async def reload(pool, *arguments, plain=ReloadingPool.reload):
            ReloadingPool.reload = plain
            raise KeyError("a bug")

        ReloadingPool.reload = reload
    """
    server = serve_logic(project, answering(0), env=with_library(project, sitecustomize=site))
    project.write(answering(1))
    assert server.get().status == 500
    assert "KeyError: 'a bug'" in server.log
    project.write({"main.py": MAIN + "\n"})
    assert server.get().text == "1"


def test_a_cancellation_that_nobody_asked_for_fails_the_production_server(project):
    site = """
        import asyncio
        from shunter._production.pool import ProductionPool

        async def keep(pool):
            raise asyncio.CancelledError

        ProductionPool.keep = keep
    """
    project.write({"main.py": MAIN, **answering(0)})
    env = with_library(project, sitecustomize=site)
    server = project.start("shunter", "main:app", "--port", free_port(), env=env)
    assert server.process.wait(30) == 3
    assert "was cancelled, though no signal had come" in server.log


def test_a_worker_that_the_main_process_cannot_listen_to_is_replaced(project):
    site = """
        import os
        from shunter._development.worker_handle import WorkerHandle

        def handle_all(handle, batch, plain=WorkerHandle._handle_all):
            if os.path.exists("../deaf"):
                os.remove("../deaf")
                raise OSError("cannot wait")
            plain(handle, batch)

        WorkerHandle._handle_all = handle_all
    """
    env = with_library(project, sitecustomize=site)
    server = serve_logic(project, answering(0), "--no-preload", env=env)
    project.root.with_name("deaf").touch()
    assert server.get().status == 500
    assert server.get().text == "0"
    assert "OSError: cannot wait" in server.log


def test_a_slow_first_load_that_is_given_up_for_a_save_is_no_error(project):
    above = "import threading\nprint('waiting', flush=True)\nthreading.Event().wait()"
    project.write({"main.py": MAIN, **answering(0, above)})
    server = project.serve("--reload")
    server.wait_for_log("waiting")
    project.write(answering(1))
    assert server.get().text == "1"
    assert "ERROR" not in server.log

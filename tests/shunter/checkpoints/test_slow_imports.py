"""Ordinary things in an import, none of which may make a reload run the slow modules again."""

import pytest

from tests.shunter.checkpoints.test_forking import NATIVE_THREAD
from tests.shunter.checkpoints.test_resuming import with_library
from tests.shunter.checkpoints.test_structural_edits import SLOW, save, serve_libraries_first
from tests.shunter.cold_start import answering, last_reload, serve_logic

DICT_CONFIG = """
import logging.config
logging.config.dictConfig(
    {'version': 1, 'disable_existing_loggers': False, 'handlers': {'a': {'class': 'pack.part.H'}}}
)
"""
PACKAGE = {
    "pack/__init__": "__all__ = ['part']",
    "pack/part": "from logging import StreamHandler as H\nprint('<part>', flush=True)",
    "bound": "import settings\nfrom pack import *",
}


@pytest.mark.parametrize(
    ("settings", "imports", "runs_again"),
    [
        pytest.param("", "bound", [], id="star"),
        pytest.param(DICT_CONFIG, "pack", [], id="dictConfig and the project"),
        pytest.param(DICT_CONFIG, "os", ["part"], id="dictConfig alone"),
    ],
)
def test_a_library_that_is_reached_without_an_import_statement_causes_no_second_load(
    project, settings, imports, runs_again
):
    files = {"settings.py": f"{settings}A = 1"}
    files |= answering("settings.A", f"import settings, {imports}, heavy")
    server = serve_libraries_first(project, files, PACKAGE)
    assert save(project, server, {"settings.py": f"{settings}A = 2"}) == ("2", runs_again)
    # That reload may have left a checkpoint just before the edited statement, if it was slow.
    second = save(project, server, {"settings.py": f"{settings}A = 3"})
    assert second in [("3", runs_again), ("3", [])]
    assert "no longer imports" not in server.log


@pytest.mark.parametrize(
    "routes",
    [
        "@framework.route\ndef home(limit=D):\n    return B, limit",
        "class Views:\n    framework.route(0)\n    def home(limit=D):\n        return B, limit\n"
        "home = Views.home",
    ],
    ids=["decorator", "class"],
)
def test_a_body_edit_runs_nothing_again_though_its_definition_imports_a_library(project, routes):
    def version(body, default):
        return {"routes.py": "import framework\n" + routes.replace("B", body).replace("D", default)}

    framework = "def route(view):\n    import parts\n    return view"
    env = with_library(project, framework=framework, parts=SLOW)
    files = answering("routes.home()", "import routes\nopen('ends the checkpoints', 'w').close()")
    server = serve_logic(project, files | version("0", "0"), env=env)
    for old, new in ("01", "12", "23"):
        assert save(project, server, version(new, old)) == (f"({new}, {old})", [])
        assert save(project, server, version(new, new))[0] == f"({new}, {new})"


def test_the_last_possible_checkpoint_is_taken_again_after_each_earlier_edit(project):
    files = {"settings.py": "A = 0", "store.py": "open('x', 'w').close()"}
    above = "import settings, store"
    server = serve_logic(project, files | answering(0, above))
    for number in (1, 2, 3):
        save(project, server, {"settings.py": f"A = {number}"})
        assert save(project, server, answering(number, above))[0] == str(number)
        assert "resumed before store.py" in last_reload(server)


# Like numexpr, it has a pool of nameless threads, which it starts anew in another process.
NUMEXPR = """
    import ctypes, os
    libc, gate, threads, pid = ctypes.CDLL(None), ctypes.create_string_buffer(64), [], None
    def set_num_threads(size):
        global threads, pid
        ours, old_size = threads if pid == os.getpid() else [], len(threads)
        for _ in ours:
            libc.sem_post(gate)
        for thread in ours:
            libc.pthread_join(thread, None)
        threads, pid = [ctypes.c_void_p() for _ in range(size if size > 1 else 0)], os.getpid()
        libc.sem_init(gate, 0, 0)
        for thread in threads:
            assert libc.pthread_create(ctypes.byref(thread), None, libc.sem_wait, gate) == 0
        return old_size or 1
    set_num_threads(3)
"""


@pytest.mark.linux("on macOS any thread ends the checkpoints")
def test_numexprs_threads_end_no_checkpoints_and_its_pool_keeps_its_size(project):
    env = with_library(project, numexpr=NUMEXPR, heavy=SLOW)
    above = "import numexpr, heavy"
    server = serve_logic(project, answering("len(numexpr.threads)", above), env=env)
    assert server.get().text == "3"
    assert save(project, server, answering("numexpr.set_num_threads(2), 0", above)) == (
        "(3, 0)",
        [],
    )


@pytest.mark.linux("lists the threads")
def test_the_log_names_the_library_whose_threads_end_the_checkpoints(project):
    libraries = {"compiled/__init__": "", "compiled/core": NATIVE_THREAD.format(name=b"runtime")}
    libraries |= {"numexpr": NUMEXPR, "wrapper": "import numexpr, compiled.core, late", "late": ""}
    above = "import numpy, wrapper"
    server = serve_logic(project, answering(0, above), env=with_library(project, **libraries))
    assert save(project, server, answering(1, above))[0] == "1"
    assert "where the import of compiled started threads in compiled code" in last_reload(server)

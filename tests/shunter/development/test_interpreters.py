"""What must hold on every Python: no deprecated calls, and caution on one that we do not know."""

import subprocess
import sys

import pytest

from tests.shunter.cold_start import MAIN, answering, last_reload, serve_logic


@pytest.mark.parametrize("mode", [[], ["--keep-state"]], ids=str)
def test_an_untested_python_swaps_no_bodies_and_says_so_once(project, mode):
    above = "print('logic', 'ran', flush=True)"
    files = {"main.py": "import slow\n" + MAIN.replace("\n    ", "\n"), **answering(0, above)}
    files["slow.py"] = "import time; time.sleep(0.3); print('slow', 'ran', flush=True)"
    server = serve_logic(project, files, *mode, env={"SHUNTER_UNTESTED_PYTHON": "1"})
    for number in (1, 2):
        project.write(answering(number, above))
        assert server.get().text == str(number)
        assert last_reload(server).startswith("resumed ")
        assert "function bodies are not swapped on this Python" in last_reload(server)
    assert (server.log.count("slow ran"), server.log.count("logic ran")) == (1, 3)
    assert server.log.count("has not been tested on this Python (") == 1


@pytest.mark.parametrize(
    "mode",
    [["--reload"], ["--reload", "--keep-state"], ["--workers=2"], ["--workers=2", "--preload-app"]],
    ids=" ".join,
)
def test_the_server_runs_with_warnings_as_errors(project, mode):
    above = "import asyncio\nLOOP = asyncio.get_event_loop()"
    project.write({"main.py": MAIN, **answering("LOOP is asyncio.get_running_loop()", above)})
    server = project.serve(*mode, env={"PYTHONWARNINGS": "error"})
    assert server.get().text == "True"
    for save in (answering(1, above), answering(1), answering(2)) if "--reload" in mode else ():
        project.write(save)
        assert server.get().status == 200
    if "--reload" in mode:
        assert server.get("/debug/locks").status == 200
    server.stop()
    assert "Warning" not in server.log


def test_a_save_keeps_an_import_hook_out_of_the_plain_bytecode(project):
    above = "import typeguard\ntypeguard.install_import_hook('calc')\nimport calc"
    calc = "def times(x: int) -> int:\n    return x * {}\n"
    server = serve_logic(project, {"calc.py": calc.format(2), **answering("calc.times(2)", above)})
    project.write({"calc.py": calc.format(3)})
    assert server.get().text == "6"
    assert last_reload(server) == "resumed at the end of the import"
    plain = [sys.executable, "-c", "import calc; print(calc.times('a'))"]
    assert subprocess.check_output(plain, cwd=project.root, text=True) == "aaa\n"
    # That run has left plain bytecode, which the next swap must not take for the hook's.
    project.write(answering("calc.times('a')", above))
    assert server.get().status == 500
    assert "TypeCheckError" in server.log

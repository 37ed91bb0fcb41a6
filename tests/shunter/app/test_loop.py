"""The event loop and the context that an application's import sees."""

import textwrap

import pytest

from tests.shunter.cold_start import MAIN, answering, last_reload, serve_logic


@pytest.mark.parametrize("mode", [["--reload"], ["--reload", "--keep-state"], ["--workers=2"]])
def test_an_import_may_make_tasks_for_the_loop_that_serves(project, mode):
    def version(number):
        return answering("sorted(RAN)", f"""
import asyncio
RAN = [asyncio.run(asyncio.sleep(0, {number}))]
async def note(number):
    RAN.append(number)
TASKS = [asyncio.create_task(note(2)), asyncio.get_running_loop().create_task(note(3))]
""")  # fmt: skip

    project.write({"main.py": MAIN, **version(0)})
    server = project.serve(*mode)
    assert server.get().text == "[0, 2, 3]"
    if "--reload" in mode:
        project.write(version(1))
        assert server.get().text == "[1, 2, 3]"


def test_reset_contextvars_hides_what_the_import_set(project):
    above = "import contextvars\nWORD = contextvars.ContextVar('w', default=0)\nWORD.set(1)"
    server = serve_logic(project, answering("WORD.get()", above), "--reset-contextvars")
    assert server.get().text == "0"


# Libraries that cannot be lent a loop, as they need one that really runs.
NEED_A_RUNNING_LOOP = {
    "catches the error": """
        try:
            LOOP = asyncio.events.get_running_loop()
        except RuntimeError:
            raise ValueError("open the pool later") from None
    """,
    "asserts": "LOOP = asyncio.get_event_loop()\nassert LOOP.is_running()",
    "current task": "LOOP = asyncio.current_task().get_loop()",
}


def needing_a_loop(kind, number=0):
    above = "import asyncio, decimal\ndecimal.setcontext(decimal.Context(prec=5))\n"
    above += textwrap.dedent(NEED_A_RUNNING_LOOP[kind]) + "\nprint('imported', flush=True)"
    value = f"{number}, LOOP is asyncio.get_running_loop(), decimal.getcontext().prec"
    return {"main.py": MAIN, **answering(value, above)}


@pytest.mark.parametrize("kind", NEED_A_RUNNING_LOOP)
def test_an_import_that_needs_a_running_loop_gets_a_plain_load(project, kind):
    server = serve_logic(project, needing_a_loop(kind))
    assert server.get().text == "(0, True, 5)"
    project.write(needing_a_loop(kind, 1))
    assert server.get().text == "(1, True, 5)"
    assert server.log.count("Each reload is a plain load") == 1
    assert "did not load" not in server.log

    project.write(answering("WORD", "import asyncio\nWORD = asyncio.run(asyncio.sleep(0, 2))"))
    assert server.get().text == "2"


@pytest.mark.parametrize("flags", [["--workers=2"], ["--workers=2", "--preload-app"]])
def test_production_starts_an_import_that_needs_a_running_loop(project, flags):
    project.write(needing_a_loop("catches the error"))
    assert project.serve(*flags).get().text == "(0, True, 5)"


def test_reloading_app_starts_an_import_that_needs_a_running_loop(project):
    dev = "import shunter\napp = shunter.ReloadingApp('main:app')"
    project.write({"dev.py": dev, **needing_a_loop("catches the error")})
    server = project.serve(app="dev:app", program="uvicorn")
    assert server.get().text.startswith("(0, True")
    project.write(needing_a_loop("catches the error", 1))
    assert server.get().text.startswith("(1, True")


def test_a_mistake_that_only_mentions_a_loop_costs_no_checkpoints(project):
    server = serve_logic(project, answering(0))
    project.write(answering(1, "loop.run()"))
    assert "NameError" in server.get().text
    for number in (2, 3):
        project.write(answering(number))
        assert server.get().text == str(number)
    assert last_reload(server) == "resumed at the end of the import"


@pytest.mark.parametrize("flag", ["--workers=1", "--workers=2", "--reload"])
def test_without_checkpoints_an_import_is_told_whether_a_loop_runs_as_by_uvicorn(project, flag):
    above = "import asyncio\ntry:\n    RUNS = bool(asyncio.get_running_loop())\n"
    above += "except RuntimeError:\n    RUNS = False"
    project.write({"main.py": MAIN, **answering("RUNS", above)})
    ours, theirs = project.serve(flag, "--no-preload"), project.serve(flag, program="uvicorn")
    assert ours.get().text == theirs.get().text


def test_names_imported_from_asyncio_are_its_own_once_the_import_is_over(project):
    above = "import asyncio\nfrom asyncio import create_task, get_running_loop"
    value = "create_task is asyncio.create_task, get_running_loop is asyncio.get_running_loop"
    server = serve_logic(project, answering(f"0, {value}", above))
    project.write(answering(f"1, {value}", above))
    assert server.get().text == "(1, True, True)"


@pytest.mark.parametrize("flag", ["--reload", "--workers=2"])
def test_an_error_that_only_mentions_async_is_not_hidden_by_the_second_attempt(project, flag):
    above = (
        "import asyncio\nasyncio.run(asyncio.sleep(0))\nraise ValueError('an async ' + 'driver')"
    )
    project.write({"main.py": MAIN, **answering(0, above)})
    server = project.start("shunter", "main:app", "--port", 0, flag)
    server.wait_for_log("The second error")
    server.stop()
    assert "ValueError: an async driver" in server.log.partition("ERROR")[2]


def test_under_reloading_app_an_import_may_run_a_loop_of_its_own(project):
    def version(number):
        return answering("WORD", f"import asyncio\nWORD = asyncio.run(asyncio.sleep(0, {number}))")

    dev = "import shunter\napp = shunter.ReloadingApp('main:app')"
    project.write({"dev.py": dev, "main.py": MAIN, **version(0)})
    server = project.serve(app="dev:app", program="uvicorn")
    assert server.get().text == "0"
    project.write(version(1))
    assert server.get().text == "1"

"""The event loop and the context that an application's import sees."""

import pytest

from tests.shunter.cold_start import MAIN, answering, serve_logic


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

"""An application may have modules of the same names as our libraries."""

import pytest

from tests.shunter.cold_start import MAIN, answering


@pytest.mark.parametrize("name", ["executor", "reloader", "interlock"])
@pytest.mark.parametrize("program", ["shunter", "python -m shunter"])
def test_the_project_gets_its_own_module_of_a_name_that_we_use(project, name, program):
    uses_ours = "import shunter\nassert shunter.executor.wrap"
    project.write(
        {
            "main.py": MAIN,
            **answering(f"{name}.WORD", f"import {name}\n{uses_ours}"),
            f"{name}.py": "WORD = 0",
        }
    )
    server = project.serve("--reload", program=program)
    assert server.get().text == "0"
    project.write({f"{name}.py": "WORD = 1"})
    assert server.get().text == "1"

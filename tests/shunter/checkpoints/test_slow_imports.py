"""Ordinary things in an import, none of which may make a reload run the slow modules again."""

import pytest

from tests.shunter.checkpoints.test_structural_edits import save, serve_libraries_first
from tests.shunter.cold_start import answering, last_reload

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
    for number in (2, 3):
        edit = {"settings.py": f"{settings}A = {number}"}
        assert save(project, server, edit) == (str(number), runs_again)
        assert "no longer imports" not in last_reload(server)

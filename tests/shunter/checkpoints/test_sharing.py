"""What production workers inherit from the first one's import."""

import pytest

from tests.shunter.cold_start import MAIN, answering
from tests.shunter.pool_support import answers_of_both_workers
from tests.support import Project

SAYS = "print('importing', __name__, flush=True)\n"


def serve(project, files, *arguments, **libraries):
    site = Project(project.root.with_name("site"))
    site.write({f"{name}.py": text for name, text in libraries.items()})
    project.write({"main.py": MAIN, **files})
    return project.serve("--workers", 2, *arguments, env={"PYTHONPATH": str(site.root)})


def test_by_default_each_worker_imports_its_libraries_with_the_project_in_sight(project):
    imaging = SAYS + "try:\n    from conf import MODE\nexcept ImportError:\n    MODE = 'fallback'"
    files = answering("imaging.MODE, os.getpid()", f"import os, imaging\n{SAYS}")
    server = serve(project, files | {"conf.py": "MODE = 'set'"}, imaging=imaging)
    assert [mode for mode, _ in answers_of_both_workers(server)] == ["set", "set"]
    assert [server.log.count(f"importing {it}") for it in ("imaging", "logic")] == [2, 2]


def test_preload_app_shares_the_whole_import_but_not_the_numbers_to_come(project):
    files = answering("random.random(), os.getpid()", f"import os, random\n{SAYS}")
    server = serve(project, files, "--preload-app")
    numbers, workers = zip(*answers_of_both_workers(server), strict=True)
    assert (len(set(workers)), len(set(numbers))) == (2, 8)
    assert server.log.count("importing logic") == 1


@pytest.mark.parametrize(
    "value", ["uuid.uuid4().hex", "secrets.token_hex()", "random.random()", "os.getpid()"]
)
def test_preload_app_stops_before_what_each_worker_needs_its_own_of(project, value):
    above = f"import os, random, secrets, time, uuid\n{SAYS}time.sleep(0.3)\nimport own"
    files = answering("own.VALUE", above) | {"own.py": f"from logic import *\nVALUE = {value}"}
    server = serve(project, files, "--preload-app")
    assert len(answers_of_both_workers(server)) == 2
    assert server.log.count("importing logic") == 1
    assert "The workers share no more of the import" in server.log


def test_preload_app_shares_no_temporary_folder_of_a_library(project):
    scratch = "import tempfile\nFOLDER = tempfile.TemporaryDirectory()"
    files = answering("scratch.FOLDER.name", "import scratch")
    server = serve(project, files, "--preload-app", scratch=scratch)
    assert len(answers_of_both_workers(server)) == 2


def test_preload_app_leaves_urandom_its_identity(project):
    files = answering("urandom is os.urandom", "import os\nfrom os import urandom")
    assert answers_of_both_workers(serve(project, files, "--preload-app")) == [True]


def test_the_context_that_the_import_set_is_that_of_every_request(project):
    above = "import decimal, os\ndecimal.getcontext().rounding = decimal.ROUND_HALF_UP"
    value = "str(decimal.Decimal('2.665').quantize(decimal.Decimal('0.01'))), os.getpid()"
    server = serve(project, answering(value, above))
    assert [rounded for rounded, _ in answers_of_both_workers(server)] == ["2.67", "2.67"]

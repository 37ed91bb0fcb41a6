"""An edit to a statement runs little more than what comes after it, and the log says what ran."""

import re

import psutil
import pytest

from tests.shunter.checkpoints.test_resuming import with_library
from tests.shunter.cold_start import answering, cold_answer, last_reload, serve_logic
from tests.support import eventually

SLOW = "import time\ntime.sleep(0.5)\nprint('<' + __name__ + '>', flush=True)\nA = B = 1\n"


def save(project, server, files):
    """Return the next answer, and the slow modules that ran for it."""
    seen = len(server.log)
    project.write(files)
    return server.get().text, re.findall(r"<(\w+)>", server.log[seen:])


def test_late_modules_have_checkpoints_too(project):
    files = {f"m{number}.py": SLOW for number in range(6)}
    imports = "import " + ", ".join(it[:-3] for it in files)
    server = serve_logic(project, files | answering("m5.A, m3.A", imports))
    for name, answer, most in (("m5", "(2, 1)", 2), ("m3", "(2, 2)", 4)):
        got, ran = save(project, server, {f"{name}.py": SLOW + "A = 2"})
        assert (got, len(ran) <= most) == (answer, True), ran
    assert re.search(r"Ran \d modules again \(.*\). Slowest: m\d.py, \d", last_reload(server))


def test_a_long_import_keeps_a_bounded_number_of_checkpoints_all_along(project):
    names = [f"m{number}" for number in range(36)]
    libraries = {f"lib_{name}": "import time\ntime.sleep(0.12)" for name in names}
    source = "import lib_{0}\nprint('<{0}>', flush=True)\nA = {1}"
    files = {f"{name}.py": source.format(name, 1) for name in names}
    files |= answering("m30.A", "import " + ", ".join(names))
    server = serve_logic(project, files, env=with_library(project, **libraries))
    # Besides 24 checkpoints there are the keeper, the fresh interpreter, a worker and two spares.
    main = psutil.Process(server.process.pid)
    eventually(lambda: len(main.children(recursive=True)) <= 29)
    got, ran = save(project, server, {"m30.py": source.format("m30", 2)})
    assert (got, len(ran) < 18) == ("2", True), ran


def test_lazy_imports_have_checkpoints_though_their_package_has_a_fork_handler(project):
    package = """
        import importlib, os
        os.register_at_fork(after_in_child=lambda: None)
        def __getattr__(name):
            return importlib.import_module(f"{__name__}.{name}")
    """
    files = {"lazy/__init__.py": package, "lazy/slow.py": SLOW, "lazy/edited.py": "A = 1"}
    files["lazy/api.py"] = "import lazy.slow, lazy.edited"
    server = serve_logic(project, files | answering("lazy.edited.A", "import lazy\nlazy.api"))
    seen = len(server.log)
    project.write({"lazy/edited.py": "A = 2"})
    assert server.get().text == "2"
    assert "<lazy.slow>" not in server.log[seen:]


@pytest.mark.parametrize(
    ("old", "new", "runs_again"),
    [
        ("import heavy\nX = 1", "import heavy\nX: int = 2", False),
        ("'Doc'\nimport heavy\nX: int = 1\nY: str", "'Doc'\nimport heavy, os\nX = 2", False),
        ("from heavy import (\n  A,\n)\nX = A", "from heavy import (\n  B,\n)\nX = B + 1", False),
        ("import heavy as h\nX = 1", "import heavy as h\nclass K: ...\nX = K.__name__", False),
        ("X = 1\nimport heavy", "X = 2\nimport heavy", True),
        ("import heavy\nX = 1", "import os, heavy\nX = 2", True),
        (
            "try:\n  import heavy\nfinally:\n  X = 1",
            "try:\n  import heavy\nfinally:\n  X = 2",
            True,
        ),
    ],
)
def test_a_module_goes_on_with_its_new_version_from_among_its_imports(
    project, old, new, runs_again
):
    env = with_library(project, heavy=SLOW.replace("flush=True", "file=__import__('sys').stderr"))
    names = "sorted(it for it in vars(store) if it[0] != '_'), store.__doc__"
    value = f"store.X, {names}, getattr(store, '__annotations__', {{}}).keys() & {{'Z'}}"
    server = serve_logic(project, {"store.py": old, **answering(value, "import store")}, env=env)
    got, ran = save(project, server, {"store.py": new})
    assert (got, bool(ran)) == (cold_answer(project, env), runs_again)
    got, ran = save(project, server, {"store.py": new + "\nZ: int = 0"})
    assert (got, ran) == (cold_answer(project, env), [])


def test_a_body_edit_spoils_no_checkpoint_among_its_modules_imports(project):
    env = with_library(project, heavy=SLOW)
    files = {"utils.py": "A = 1", **answering("0, utils.A", "import heavy\nimport utils")}
    server = serve_logic(project, files, env=env)
    edit = answering("1, utils.A", "import heavy\nimport utils")
    assert save(project, server, edit) == ("(1, 1)", [])
    assert save(project, server, {"utils.py": "A = 2"}) == ("(1, 2)", [])


def serve_libraries_first(project, files, libraries, *arguments):
    """Return the server once it has imported the slow library a second time, to keep it."""
    env = with_library(project, heavy=SLOW, **libraries)
    server = serve_logic(project, files, "--libraries-first", *arguments, env=env)
    server.wait_for_log("<heavy>", 2)
    wait_for_the_preparer(server)
    return server


def wait_for_the_preparer(server, workers=1):
    """It is the one worker that /debug/locks does not list, and ends when it has done."""
    [keeper] = psutil.Process(server.process.pid).children()
    [template] = [min(keeper.children(), key=lambda it: (it.create_time(), it.pid))]
    eventually(lambda: len(template.children()) <= workers)


def test_following_the_advice_keeps_a_library_that_comes_after_the_edit(project):
    files = {"settings.py": "A = 1", **answering("settings.A", "import settings, heavy")}
    server = serve_logic(project, files, env=with_library(project, heavy=SLOW))
    for number in (2, 3):
        assert save(project, server, {"settings.py": f"A = {number}"}) == (str(number), ["heavy"])
        assert "Slowest: the import of heavy, " in last_reload(server)
    assert server.log.count("--fast would save up to ") == 1
    server.stop()
    server = serve_libraries_first(project, files, {})
    for number in (2, 3):
        assert save(project, server, {"settings.py": f"A = {number}"}) == (str(number), [])


DJANGO = "import django.conf\ndjango.conf.settings.configure(WORD='one')"
BOUND = {
    "variable": ("import os\nWORD = os.getenv('MODE')", "import os\nos.environ['MODE'] = 'one'"),
    "all variables": (
        "import os\nWORD = dict(os.environ).get('MODE')", "import os\nos.environ['MODE'] = 'one'"
    ),
    "module": ("from settings import WORD", "WORD = 'one'"),
    "another library": ("from reads_settings import WORD", "WORD = 'one'"),
    "Django's settings": ("from django.conf import settings\nWORD = settings.WORD", DJANGO),
    "it fails": ("import builtins\nWORD = builtins.W", "import builtins as b\nb.W = 'one'"),
    "alias": (
        "import colorsys\nWORD = getattr(colorsys, 'W', 0)",
        "import sys, types\nsys.modules['colorsys'] = types.SimpleNamespace(W='one')",
    ),
    "named": ("import sys\nWORD = getattr(sys, 'W', 0)", "import sys\nsys.W = 'one'"),
}  # fmt: skip


@pytest.mark.parametrize("case", BOUND)
def test_a_library_that_depends_on_the_project_stays_in_its_place(project, case):
    library, settings = BOUND[case]
    files = {"settings.py": settings, **answering("bound.WORD", "import settings, bound, heavy")}
    libraries = {"bound": library, "reads_settings": "from settings import WORD"}
    arguments = ["--libraries-first-except", "bound"] if case == "named" else []
    server = serve_libraries_first(project, files, libraries, *arguments)
    if case == "alias":  # Only a load that had the library first can show this.
        assert save(project, server, {"settings.py": settings + "\nA = 1"})[0] == "'one'"
    for word in ("two", "six"):
        edit = {"settings.py": settings.replace("one", word)}
        assert save(project, server, edit) == (repr(word), [])


def test_a_library_that_came_first_is_checked_after_each_load(project):
    libraries = {"reader": "import os\nWORD = os.getenv('MODE')"}
    value = "sys.modules['reader'].WORD if 'reader' in sys.modules else 'gone'"
    files = {"settings.py": "", **answering(value, "import sys, settings, heavy, reader")}
    server = serve_libraries_first(project, files, libraries)
    assert save(project, server, {"settings.py": "A = 1"}) == ("None", [])
    assert save(project, server, answering(value, "import sys, settings, heavy")) == ("'gone'", [])
    assert "the project no longer imports reader" in last_reload(server)

    server.stop()
    server = serve_libraries_first(project, files, libraries)
    edit = {"settings.py": "import os\nos.environ['MODE'] = 'set'"}
    assert save(project, server, edit) == ("'set'", [])
    assert "the import of reader depends on the project" in last_reload(server)


def test_a_library_that_a_new_folder_of_the_path_shadows_comes_from_there(project):
    files = {"settings.py": "", "vendor/lib.py": "N = 2"}
    files |= answering("lib.N", "import settings, heavy, lib")
    server = serve_libraries_first(project, files, {"lib": "N = 1"})
    edit = {"settings.py": "import sys\nsys.path.insert(0, 'vendor')"}
    assert save(project, server, edit) == ("2", [])


def test_several_workers_all_start_after_the_libraries(project):
    files = {"settings.py": "A = 1", **answering("settings.A", "import settings, heavy")}
    env = with_library(project, heavy=SLOW)
    server = serve_logic(project, files, "--libraries-first", "--workers=2", env=env)
    server.wait_for_log("<heavy>", 3)
    wait_for_the_preparer(server, workers=2)
    for number in (2, 3):
        assert save(project, server, {"settings.py": f"A = {number}"}) == (str(number), [])


def test_an_app_without_a_lifespan_is_advised_to_use_to_prepare_and_that_helps(project):
    main = """
        import store, heavy
        def app(environ, start_response):
            start_response('200 OK', [])
            return [b'v0']
    """
    store = "import os, shunter\ndef connect():\n    os.getpid()\n"
    project.write({"main.py": main, "store.py": store + "connect()", "heavy.py": SLOW})
    server = project.serve("--reload", "--interface", "wsgi")
    server.get()
    assert save(project, server, {"main.py": main.replace("v0", "v1")}) == ("v1", ["heavy"])
    assert last_reload(server).endswith(
        "where store.py:3 asked for its process id: do that in a function that you register with"
        " shunter.reloader.to_prepare"
    )
    save(project, server, {"store.py": store + "shunter.reloader.to_prepare(connect)"})
    assert save(project, server, {"main.py": main.replace("v0", "v2")}) == ("v2", [])

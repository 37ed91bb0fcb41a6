"""What is really patched in a running server is what docs/architecture.md says."""

import ast
import fnmatch
import glob
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from reloader._registry import ENTRIES, MonkeyPatch, patched
from tests.shunter.cold_start import MAIN, answering
from tests.support import eventually, free_port

# Some patches are made only for these libraries, and some only while a thread is held.
LOGIC = """
    import sitecustomize, threading
    import django.conf, django.utils.module_loading, numpy.random, uvloop

    def look():
        from shunter._libraries import reloader_internals
        return sitecustomize.really_patched(), sorted(reloader_internals.patched())

    threading.Thread(target=int).start()
    AT_IMPORT = look()

    def answer():
        return AT_IMPORT, look()
"""
FILES = {
    "main.py": MAIN,
    "logic.py": LOGIC,
    "dev.py": "import shunter\napp = shunter.ReloadingApp('main:app')",
    "manage.py": """
        import os, sys
        from django.core.management import execute_from_command_line
        os.environ["DJANGO_SETTINGS_MODULE"] = "settings"
        execute_from_command_line(sys.argv)
    """,
    "settings.py": "SECRET_KEY, DEBUG, ROOT_URLCONF, INSTALLED_APPS = 'k', 1, 'urls', ['shunter']",
    "urls.py": """
        import logic
        from django.http import HttpResponse
        from django.urls import path
        urlpatterns = [path("", lambda request: HttpResponse(repr(logic.answer())))]
    """,
    "../site-packages/sitecustomize.py": Path(__file__).with_name("patch_finder.py").read_text(),
}
FLAGS = {
    "production": [],
    "--preload-app": ["--preload-app"],
    "--reload": ["--reload"],
    "--keep-state": ["--reload", "--keep-state"],
    "--libraries-first": ["--reload", "--libraries-first"],
}
# What the manual's column "Where" says in the rows that apply to each mode.
PLACES = {
    "production": ["Production"],
    "--preload-app": ["Production", "`--preload-app`"],
    **{it: ["`--reload`", f"`{it}`"] for it in ("--reload", "--keep-state", "--libraries-first")},
    "runserver": ["`--reload`", "`runserver`"],
    "ReloadingApp": ["`ReloadingApp`"],
}
# These go as soon as the import seems to wait, which on a busy machine may be at any moment.
WHILE_HELD = {name for it in ENTRIES if "time.sleep" in it.names for name in it.names}
NOT_ON_THIS_SYSTEM = {
    name
    for name, exists in {
        "os.getrandom": hasattr(os, "getrandom"),
        "_StringGlobber.lstat": "lstat" in vars(getattr(glob, "_StringGlobber", object)),
    }.items()
    if not exists
}


def serve(project, mode):
    env = {"PYTHONPATH": str(project.root.with_name("site-packages"))}
    if mode in FLAGS:
        return project.serve(*FLAGS[mode], env=env)
    if mode == "ReloadingApp":
        return project.serve(app="dev:app", program="uvicorn", env=env)
    port = free_port()
    server = project.start("python", "manage.py", "runserver", port, port=port, env=env)
    server.wait_until_listening()
    return server


def rows():
    """Yield the names, the purpose, the modes and the lifetime in each row of the manual."""
    manual = Path(__file__).parents[2].joinpath("docs/architecture.md").read_text()
    table = manual.partition("\n| Patched |")[2].partition("\n\n")[0]
    for line in table.splitlines()[2:]:
        names, *others = line.strip("| ").split(" | ")
        yield tuple(re.findall("`(.+?)`", names)), *others


def listed(places, lifetimes=("import", "startup", "process")):
    return {
        name
        for names, _, where, lifetime in rows()
        if lifetime in lifetimes and any(place in where for place in places)
        for name in names
        if name not in NOT_ON_THIS_SYSTEM
    }


def as_in_the_manual(found):
    patterns = [name for names, *_ in rows() for name in names]
    return {
        next((pattern for pattern in patterns if fnmatch.fnmatchcase(name, pattern)), name)
        for name in found
        if name != "dev.app"  # the project's own variable
    }


def test_the_manual_and_the_registry_have_the_same_rows():
    in_the_manual = [(purpose, lifetime, names) for names, purpose, _, lifetime in rows()]
    assert in_the_manual == [(it.purpose, it.lifetime.value, it.names) for it in ENTRIES]


@pytest.mark.linux("the lists differ on macOS")
@pytest.mark.parametrize("mode", PLACES)
def test_the_manual_lists_what_is_patched(project, mode):
    project.write(FILES)
    server = serve(project, mode)

    def look():
        moments = ast.literal_eval(server.get().text)
        for found, registered in moments:
            assert as_in_the_manual(found) ^ as_in_the_manual(registered) <= WHILE_HELD
        return [as_in_the_manual(found) for found, _ in moments]

    # The collector gets its usual thresholds back a moment after the first requests. That may be
    # between the two readings of a view that runs in a thread, so they are compared afterwards.
    eventually(lambda: "gc.get_threshold" not in ast.literal_eval(server.get().text)[1][1])
    at_import, while_serving = look()
    assert "gc.get_threshold" not in while_serving
    assert listed(PLACES[mode]) - WHILE_HELD <= at_import <= listed(PLACES[mode])
    if mode == "--preload-app":
        assert while_serving == {"sys.addaudithook"}
    else:
        assert while_serving == listed(PLACES[mode], ["process"])


@pytest.mark.parametrize(
    ("mode", "expected"),
    [("production", "sys.meta_path"), ("--reload", "SourceFileLoader.get_code")],
)
def test_the_manual_lists_what_is_patched_in_a_ractor(project, mode, expected):
    above = "import sitecustomize\nfrom ractor_core import Ractor"
    project.write(FILES | answering("Ractor(sitecustomize.really_patched).value()", above))
    found = set(ast.literal_eval(serve(project, mode).get().text))
    assert found == {expected, "logging.basicConfig"} <= listed(["An app's ractor"])


def test_the_manual_lists_what_the_libraries_patch(project):
    program = """if True:
        import shunter, sitecustomize, sqlalchemy
        from shunter.integrations.sqlalchemy import local_session
        _ = local_session(sqlalchemy.create_engine("sqlite://"), query_cache=True)
        print(*sitecustomize.really_patched())
    """
    project.write(FILES)
    env = {**os.environ, "PYTHONPATH": str(project.root.with_name("site-packages"))}
    found = subprocess.check_output([sys.executable, "-c", program], env=env, text=True).split()
    assert set(found) == listed(["The query cache"])


def test_an_attribute_that_is_not_listed_cannot_be_patched():
    with pytest.raises(LookupError, match=r"os\.getcwd must be listed in"):
        MonkeyPatch(os, "getcwd", str)


def test_patches_that_are_closed_in_any_order_leave_nothing_behind():
    class Base:
        start = "inherited"

    class Owner(Base):
        pass

    patches = [MonkeyPatch(Owner, "start", it) for it in ("lower", "upper")]
    for patch in patches:
        patch.open()
    patches[0].close()
    assert (Owner.start, "Owner.start" in patched()) == ("upper", True)
    patches[1].close()
    assert ("start" in vars(Owner), "Owner.start" in patched()) == (False, False)

"""The ways in which files change, and which changes count."""

import json
import os
import subprocess
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.shunter.cold_start import MAIN, answering, reloads, serve_logic
from tests.shunter.reload_app import MARK, serve, word
from tests.support import Project


def test_a_file_that_is_being_written_fails_no_request(project):
    server = serve(project)
    server.get("/debug/locks")  # The first is slow, and the save below must not be.
    with ThreadPoolExecutor(1) as pool, open(project.root / "word.py", "w") as file:
        reply = pool.submit(server.get)
        file.write("WORD = ('v")
        file.flush()
        assert server.get("/debug/locks").status == 200
        file.write("1')")
        file.close()
        assert reply.result().text == "v1"
    assert "SyntaxError" not in server.log


def test_a_save_by_rename_is_seen(project):
    server = serve(project)
    project.write({"word.py.tmp": "WORD = 'v1'"})
    (project.root / "word.py.tmp").replace(project.root / "word.py")
    assert server.get().text == "v1"


def test_a_checkout_is_one_reload(project):
    def git(*arguments):
        identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        subprocess.run(["git", *identity, *arguments], cwd=project.root, check=True)

    names = [f"m{number}" for number in range(300)]
    total = answering(" + ".join(f"{name}.N" for name in names), "import " + ", ".join(names))
    git("init", "--quiet")
    for number in (1, 2):
        project.write({"main.py": MAIN, **total} | {f"{it}.py": f"N = {number}" for it in names})
        git("add", ".")
        git("commit", "--quiet", "--message", str(number))
    server = project.serve("--reload")
    assert server.get().text == "600"
    git("checkout", "--quiet", "HEAD~")
    assert server.get().text == "300"
    assert len(reloads(server)) == 1
    assert "and 297 more" in server.log


@pytest.mark.parametrize("polling", ["", "true"], ids=["events", "polling"])
def test_a_reload_begins_without_a_request(project, polling):
    server = serve(project, "--reload-delay", "0.05", env={"WATCHFILES_FORCE_POLLING": polling})
    project.write(word("v1"))
    server.wait_for_log("startup v1")
    assert server.get().text == "v1"


def test_files_that_nothing_depends_on_cause_no_reload(project):
    above = "import sys\nsys.path.append('env/lib')\nimport vendored\nopen('own.json', 'w').close()"
    files = {"env/pyvenv.cfg": "", "env/lib/vendored.py": "", "node_modules/x.py": ""}
    server = serve_logic(project, files | answering("open('own.json').read()", above))
    project.write(dict.fromkeys([*files, "unused.py", "notes.txt", "own.json"], "X = 1"))
    assert server.get().text == "'X = 1'"
    assert reloads(server) == []


def test_reload_dir_and_exclude_say_what_causes_a_reload(project):
    files = {"app/a.py": "N = 0", "app/skipped.py": "N = 0", "outside.py": "N = 0"}
    above = "import outside\nfrom app import a, skipped"
    arguments = "--reload-dir", "app", "--reload-exclude", "skip*.py"
    server = serve_logic(project, files | answering("a.N, skipped.N, outside.N", above), *arguments)
    project.write({"app/skipped.py": "N = 1", "outside.py": "N = 1"})
    assert server.get().text == "(0, 0, 0)"
    project.write({"app/a.py": "N = 1"})
    assert server.get().text == "(1, 1, 1)"


def test_reload_include_names_files_that_cause_a_reload(project):
    server = serve_logic(project, answering(0) | {"old.css": ""}, "--reload-include", "*.css")
    project.write({"old.css": "a {}"})
    server.get()
    assert "replaced from a cold start because old.css is named on the command line" in server.log
    project.write({"new.css": ""})
    server.wait_for_log("Reloaded new.css")
    project.write({"new/folder/deep.css": "", "new/folder/other.txt": ""})
    server.get()
    assert "Reloaded new/folder/deep.css in" in server.log


def test_the_env_file_is_read_again(project):
    files = answering("os.environ.get('A'), os.environ.get('B')", "import os") | {".env": "A=1"}
    server = serve_logic(project, files, "--env-file", ".env")
    project.write({".env": "B=2"})
    assert server.get().text == "(None, '2')"
    project.write(answering(1, "import os"))
    assert server.get().text == "1"
    assert "resumed" in reloads(server)[1]


def test_an_editable_install_with_a_src_layout_reloads(project):
    package, site = (Project(project.root.with_name(name)) for name in ("package", "site"))
    package.write({"src/mine/__init__.py": "N = 0"})
    origin = {"url": package.root.as_uri(), "dir_info": {"editable": True}}
    site.write({"mine-1.dist-info/direct_url.json": json.dumps(origin)})
    env = {"PYTHONPATH": f"{site.root}:{package.root / 'src'}"}
    server = serve_logic(project, answering("mine.N", "import mine"), env=env)
    package.write({"src/mine/__init__.py": "N = 1"})
    assert server.get().text == "1"


def test_an_editable_install_that_comes_while_serving_reloads(project):
    package, venv = (Project(project.root.with_name(name)) for name in ("package", "venv"))
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", venv.root], check=True)
    [site] = map(Project, venv.root.glob("lib/*/site-packages"))
    site.write({"ours.pth": f"import site; site.addsitedir({sysconfig.get_path('purelib')!r})"})
    server = serve_logic(project, answering(0), program=f"{venv.root}/bin/python -m shunter")
    package.write({"mine.py": "N = 1"})
    origin = json.dumps({"url": package.root.as_uri(), "dir_info": {"editable": True}})
    site.write({"mine.pth": str(package.root), "mine-1.dist-info/direct_url.json": origin})
    project.write(answering("mine.N", "import mine"))
    assert server.get().text == "1"
    package.write({"mine.py": "N = 2"})
    assert server.get().text == "2"


def test_libraries_are_imported_once_and_again_when_upgraded(project):
    site = Project(project.root.with_name("site"))
    site.write({"library.py": "print('importing', 'the library', flush=True)\nN = 0"})
    above = f"import library\n{MARK}"
    server = serve_logic(project, answering("0", above), env={"PYTHONPATH": str(site.root)})
    for number in (1, 2):
        project.write(answering(f"{number}, library.N", above))
        assert server.get().text == f"({number}, 0)"
    assert server.log.count("importing the library") == 1
    os.link(site.root / "library.py", site.root.with_name("linked by an installer"))
    project.write(answering("3", above))
    assert server.get().text == "3"
    assert server.log.count("importing the library") == 1
    site.write({"library.py": "N = 1"})
    project.write(answering("library.N", above))
    assert server.get().text == "1"
    assert "a library has changed" in server.log


def test_a_factory_is_called_again(project):
    factory = "import main\ndef make():\n    return main.app"
    server = serve_logic(project, answering(0) | {"f.py": factory}, "--factory", app="f:make")
    project.write(answering(1))
    assert server.get().text == "1"


def test_a_task_that_outlives_its_request_replaces_the_worker(project):
    above = "import asyncio\nasync def linger():\n    await asyncio.sleep(1000)"
    server = serve_logic(
        project, answering("bool(asyncio.ensure_future(linger()))", above), "--keep-state"
    )
    project.write(answering(1))
    assert server.get().text == "1"
    assert "could not unload, because logic left the task linger() running" in server.log


def test_what_the_application_creates_is_no_change_but_an_edit_to_it_is(project):
    above = """
import os, pathlib
if not os.path.exists('uploads'):
    os.mkdir('uploads')
if not os.path.exists('settings.toml'):
    pathlib.Path('settings.toml').write_text('default')
SETTINGS = pathlib.Path('settings.toml').read_text()
"""
    server = serve_logic(project, answering("SETTINGS", above))
    assert server.get().text == "'default'"
    assert reloads(server) == []
    project.write({"settings.toml": "edited"})
    assert server.get().text == "'edited'"


@pytest.mark.parametrize(
    "write",
    ["open(name, 'w').close()", "open('x', 'w').close(); os.replace('x', name)"],
    ids=["open", "rename"],
)
def test_a_folder_that_the_application_lists_and_fills_causes_no_reload(project, write):
    above = f"import os\nname = f'logs/{{len(os.listdir(\"logs\"))}}'\n{write}"
    server = serve_logic(project, answering("name", above) | {"logs/first": ""})
    assert server.get().text == "'logs/1'"
    assert reloads(server) == []

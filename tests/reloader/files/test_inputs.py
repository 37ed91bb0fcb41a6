"""Which uses of files count, and when a file has changed."""

import os
import pickle
import posix

import pytest

from reloader._files.roots import Roots
from reloader._files.states import FileStates, see_file, see_listing, see_name
from reloader._project import Project


@pytest.fixture
def changed(project, monkeypatch):
    """Follow the project, and give the names of its inputs that have changed."""
    monkeypatch.chdir(project.root)
    project.write({"data/a.txt": "a"})
    (project.root / "link").symlink_to("data/a.txt")
    followed = Project(Roots([project.root]), follows_requests=True)
    return lambda: sorted(map(followed.roots.shorten, followed.inputs.states.changed()))


def elsewhere(command):
    """What this process writes would be taken for the application's own data."""
    assert os.system(command) == 0


@pytest.mark.parametrize(
    ("source", "command", "expected"),
    [
        ("open('data/a.txt').close()", "echo b > data/a.txt", ["data/a.txt"]),
        ("pathlib.Path('data/a.txt').stat()", "touch data/a.txt", ["data/a.txt"]),
        ("pathlib.Path('data/a.txt').exists()", "echo b > data/a.txt", []),
        ("os.path.exists('data/b.txt')", "touch data/b.txt", ["data/b.txt"]),
        ("os.access('data/a.txt', os.R_OK)", "rm data/a.txt", ["data/a.txt"]),
        ("os.listdir('data')", "touch data/b.txt", ["data"]),
        ("os.listdir('data')", "touch data/.a.txt.swp", []),
        ("os.listdir('data'); open('data/b', 'w').close()", "touch data/c", []),
        ("os.listdir('data')", "touch data/.env.local", ["data"]),
        ("open('a', 'w'); open('a'); os.mkdir('d'); open('d/a', 'w'); rmtree('d')", "rm a", ["a"]),
        ("importlib.util.find_spec('plugin')", "touch plugin.py", ["plugin.py"]),
        ("importlib.util.find_spec('data')", "touch data/__init__.py", ["data/__init__.py"]),
        ("pathlib.Path('link').resolve()", "ln -sfn m.py link", ["link"]),
        ("os.readlink('link')", "ln -sfn m.py link", ["link"]),
        ("os.path.exists('link')", "rm data/a.txt", ["link"]),
        ("sqlite3.connect('db').close(); os.stat('db')", "touch db", []),
    ],
)
def test_what_an_import_depends_on(changed, load, source, command, expected):
    load(f"import importlib.util, os, pathlib, sqlite3\nfrom shutil import rmtree\n{source}")
    assert changed() == []
    elsewhere(command)
    assert changed() == expected


def test_a_hooked_function_is_as_good_as_the_real_one(changed, load):
    module = load("import os\nclass Holder:\n    stat = os.stat\nABLE = os.stat in os.supports_fd")
    assert module.Holder.stat is not posix.stat
    assert module.ABLE
    assert module.Holder().stat(".") == os.stat(".")
    assert pickle.loads(pickle.dumps(module.Holder.stat)) is posix.stat


def test_a_rewrite_that_keeps_size_and_time_is_a_change(project):
    path = project.root / "a.txt"
    path.write_text("a")
    states, times = FileStates(), (path.stat().st_mtime_ns,) * 2
    states.add([see_file(str(path))])
    path.write_text("b")
    os.utime(path, ns=times)
    assert states.changed() == {str(path)}


def test_the_first_observation_stands_until_it_is_forgotten(project):
    folder, states = str(project.root), FileStates()
    name = f"{folder}/new"
    states.add([see_name(name), see_listing(folder)])
    project.write({"new": ""})
    assert not states.note(see_name(name))
    assert states.changed() == {name, folder}
    states.forget([name, folder])
    assert states.note(see_name(name))
    assert states.changed() == set()


def test_a_pipe_is_not_read_for_a_digest(project):
    os.mkfifo(path := str(project.root / "pipe"))
    assert not see_file(path).digest


def test_a_copy_of_a_hooked_function_can_be_wrapped_later(changed, load, monkeypatch):
    module = load("from os import lstat")
    monkeypatch.setattr(os, "lstat", lambda path: module.lstat(path))
    seen = load("import os\nSEEN = os.lstat('link')", "later").SEEN
    assert os.path.samestat(posix.lstat("link"), seen)  # reading the link moves its access time

"""File states that rely on inotify miss no change, and look at nothing that had no event."""

import os
import subprocess

import pytest

from reloader._files import states as plain
from reloader._files.notifications import watched_file_states
from reloader._files.states import see_file, see_listing, see_name


@pytest.fixture
def states(project, monkeypatch):
    monkeypatch.chdir(project.root)
    project.write({"top/data/a": "a", "other/data/a": "b", "other/b": "b", "other/c": "c"})
    subprocess.run("ln -s top linked; ln -s other/b soft; ln other/c hard", shell=True, check=True)
    made = watched_file_states()
    yield made
    made.close()


@pytest.mark.parametrize(
    ("see", "name", "command"),
    [
        (see_file, "top/data/a", "echo b > top/data/a"),
        (see_file, "top/data/a", "touch -t 200102030405 top/data/a"),
        (see_file, "top/data/a", "mv other/b top/data/a"),
        (see_file, "top/data/a", "rm -r top"),
        (see_file, "top/data/a", "mv top old; mv other top"),
        (see_file, "linked/data/a", "ln -sfn other linked"),
        (see_file, "linked/data/a", "echo b > top/data/a"),
        (see_file, "soft", "echo more > other/b"),
        (see_file, "hard", "echo more > other/c"),
        (see_file, "new/folder/a", "mkdir -p new/folder; touch new/folder/a"),
        (see_name, "new/folder/a", "mkdir -p new/folder; touch new/folder/a"),
        (see_name, "top/data/b", "touch top/data/b"),
        (see_listing, "top/data", "touch top/data/b"),
        (see_listing, "top/data", "rm -r top/data; mkdir top/data"),
    ],
)
def test_a_change_is_seen_at_once_and_until_it_is_forgotten(project, states, see, name, command):
    states.note(see(path := str(project.root / name)))
    assert states.changed() == states.changed() == set()
    subprocess.run(command, shell=True, check=True)
    assert states.changed() == states.changed() == {path}
    states.forget([path])
    states.note(see(path))
    assert states.changed() == set()


@pytest.mark.linux("inotify")
def test_a_change_is_seen_among_more_events_than_the_queue_holds(project, states):
    states.note(see_file(path := str(project.root / "top/data/a")))
    assert states.changed() == set()
    with open("/proc/sys/fs/inotify/max_queued_events") as limit:
        for number in range(int(limit.read()) + 1):
            os.close(os.open(f"top/data/noise{number % 2}", os.O_WRONLY | os.O_CREAT))
    project.write({"top/data/a": "changed"})
    assert states.changed() == {path}


@pytest.mark.linux("inotify")
def test_a_check_compares_only_python_files_and_what_had_an_event(project, states, monkeypatch):
    project.write({f"data/{number}/a": "" for number in range(20)} | {"m.py": ""})
    for path in map(str, [*project.root.glob("data/**/*"), project.root / "m.py"]):
        states.note(see_listing(path) if os.path.isdir(path) else see_file(path))
    states.changed()
    project.write({"data/7/a": "changed", "data/dev.log": ""})
    compared, signature = [], plain.signature
    monkeypatch.setattr(plain, "signature", lambda path: compared.append(path) or signature(path))
    assert states.changed() == {str(project.root / "data/7/a")}
    assert sorted(map(os.path.relpath, compared)) == ["data/7/a", "m.py"]

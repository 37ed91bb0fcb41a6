"""Stamps that rely on inotify miss no change, and look at nothing that had no event."""

import os
import subprocess

import pytest

from reloader._files import stamps as plain
from reloader._files.notifications import notified_stamps
from reloader._files.stamps import see_file, see_listing, see_name


@pytest.fixture
def stamps(project, monkeypatch):
    monkeypatch.chdir(project.root)
    project.write({"top/data/a": "a", "other/data/a": "b", "other/b": "b", "other/c": "c"})
    subprocess.run("ln -s top linked; ln -s other/b soft; ln other/c hard", shell=True, check=True)
    made = notified_stamps()
    yield made
    made.close()


@pytest.mark.parametrize(
    ("see", "name", "command"),
    [
        (see_file, "top/data/a", "echo b > top/data/a"),
        (see_file, "top/data/a", "touch -d yesterday top/data/a"),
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
def test_a_change_is_seen_at_once_and_until_it_is_forgotten(project, stamps, see, name, command):
    stamps.note(see(path := str(project.root / name)))
    assert stamps.changed() == stamps.changed() == set()
    subprocess.run(command, shell=True, check=True)
    assert stamps.changed() == stamps.changed() == {path}
    stamps.forget([path])
    stamps.note(see(path))
    assert stamps.changed() == set()


def test_a_change_is_seen_among_more_events_than_the_queue_holds(project, stamps):
    stamps.note(see_file(path := str(project.root / "top/data/a")))
    assert stamps.changed() == set()
    with open("/proc/sys/fs/inotify/max_queued_events") as limit:
        for number in range(int(limit.read()) + 1):
            os.close(os.open(f"top/data/noise{number % 2}", os.O_WRONLY | os.O_CREAT))
    project.write({"top/data/a": "changed"})
    assert stamps.changed() == {path}


def test_a_check_compares_only_python_files_and_what_had_an_event(project, stamps, monkeypatch):
    project.write({f"data/{number}/a": "" for number in range(20)} | {"m.py": ""})
    for path in map(str, [*project.root.glob("data/**/*"), project.root / "m.py"]):
        stamps.note(see_listing(path) if os.path.isdir(path) else see_file(path))
    stamps.changed()
    project.write({"data/7/a": "changed", "data/dev.log": ""})
    compared, signature = [], plain.signature
    monkeypatch.setattr(plain, "signature", lambda path: compared.append(path) or signature(path))
    assert stamps.changed() == {str(project.root / "data/7/a")}
    assert sorted(map(os.path.relpath, compared)) == ["data/7/a", "m.py"]

"""A mount that keeps whole seconds, by a clock that is not ours."""

import os
from types import SimpleNamespace

import pytest

from reloader._files import states
from reloader._files.states import FileStates, has_changed, see_file, see_listing, see_name

SECOND = 10**9


class Mount:
    """Real files, whose times are those of a clock that the test moves."""

    def __init__(self, root, error):
        self.root, self._error = root, error
        self._now = 1_800_000_000 * SECOND + SECOND // 10
        self._times = {}
        self.elsewhere = set()

    def now(self):
        return self._now

    def wait(self, seconds):
        self._now += int(seconds * SECOND)

    def save(self, name, text):
        path = self.root / name
        touched = [path] if path.exists() else [path, path.parent]
        path.parent.mkdir(exist_ok=True)
        path.write_text(text)
        stamp = (self._now // SECOND + self._error) * SECOND
        self._times |= dict.fromkeys(map(str, touched), stamp)
        return str(path)

    def stat(self, path):
        real, stamp = os.stat(path), self._times[path]
        return SimpleNamespace(
            st_mtime_ns=stamp,
            st_ctime_ns=stamp,
            st_size=real.st_size if os.path.isfile(path) else 4096,
            st_ino=real.st_ino,
            st_dev=path in self.elsewhere,
        )


@pytest.fixture(params=[-30, 0, 30, 10**6])
def mount(request, tmp_path, monkeypatch):
    made = Mount(tmp_path, request.param)
    monkeypatch.setattr(states, "_stat", made.stat)
    monkeypatch.setattr(states, "_first_met", {})
    monkeypatch.setattr(states, "time", SimpleNamespace(time_ns=made.now, monotonic_ns=made.now))
    return made


@pytest.mark.parametrize("pause", [0, 60])
def test_a_second_save_within_the_second_is_noticed(mount, pause):
    seen = see_file(path := mount.save("word.py", "one"))
    files = FileStates()
    files.note(seen)
    assert files.changed() == set()
    mount.wait(0.5)
    mount.save("word.py", "two")
    mount.wait(pause)
    assert has_changed(seen)
    assert files.changed() == {path}


@pytest.mark.parametrize("is_listed", [True, False])
def test_a_second_new_file_within_the_second_is_noticed(mount, is_listed):
    mount.save("a.py", "")
    files = FileStates()
    seen = see_listing(str(mount.root)) if is_listed else see_name(str(mount.root / "b.py"))
    files.note(seen)
    assert files.changed() == set()
    mount.wait(0.5)
    mount.save("b.py", "")
    mount.wait(60)
    assert files.changed() == {seen.path}


def test_nothing_is_read_again_once_the_second_has_passed(mount, monkeypatch):
    files = FileStates()
    files.add([see_file(path := mount.save("word.py", "one")), see_listing(str(mount.root))])
    for _ in range(2):
        assert files.changed() == set()
        mount.wait(2)
    monkeypatch.delattr(states, "digest_of")
    monkeypatch.delattr(states, "_listing")
    assert files.changed() == set()
    assert see_file(path).digest is None


def test_bytecode_is_newer_only_by_more_than_the_clocks_may_be_wrong(mount):
    source = mount.save("word.py", "one")
    assert not states.is_clearly_newer(str(mount.root / "missing.pyc"), source)
    mount.wait(1)  # it may have been compiled just before a second save
    assert not states.is_clearly_newer(mount.save("cache/word.pyc", ""), source)
    mount.wait(29)
    cached = mount.save("cache/word.pyc", "")
    assert states.is_clearly_newer(cached, source)
    mount.elsewhere.add(os.path.dirname(cached))
    assert not states.is_clearly_newer(cached, source)
    mount.wait(3600)
    assert states.is_clearly_newer(mount.save("cache/word.pyc", ""), source)

"""Which files are the project's, however their paths are spelt."""

import os

from reloader._files.roots import Roots


def test_a_folder_in_another_case_is_the_project_only_if_it_is_the_same(tmp_path, monkeypatch):
    (tmp_path / "app").mkdir()
    if not (tmp_path / "App").exists():  # Where case matters, a link plays the second spelling.
        (tmp_path / "App").symlink_to("app")
        (tmp_path / "APP").mkdir()
        monkeypatch.setattr(os.path, "realpath", os.path.abspath)
        assert str(tmp_path / "APP/main.py") not in Roots([tmp_path / "app"])
    assert str(tmp_path / "app/shop/main.py") in Roots([tmp_path / "App"])

"""Windows' rules for paths and file times, imposed on one function at a time."""

import ntpath
import os
import pathlib
import types

import pytest
from click.testing import CliRunner

from reloader import _eager_load
from reloader._code import compiling
from reloader._files import roots, states
from shunter._checkpoints import obstacle
from shunter._command import cli
from shunter._config import project as project_module
from shunter._locks._frames import stacks
from shunter._locks._waits.calls import name_wait

WORK = r"C:\work\shop"


@pytest.fixture
def as_on_windows(monkeypatch):
    """Returns a function that gives these modules Windows' paths, with WORK as the directory."""

    def absolute(path):
        return WORK if path == "C:" else ntpath.normpath(ntpath.join(WORK, path))

    path = types.SimpleNamespace(**vars(ntpath) | {"abspath": absolute, "realpath": absolute})
    stand_ins = {
        "os": types.SimpleNamespace(**vars(os) | {"path": path, "sep": "\\", "name": "nt"}),
        "sys": types.SimpleNamespace(
            platform="win32", prefix=r"D:\Python", base_prefix=r"D:\Python", path=[r"D:\lib", WORK]
        ),
        "PurePath": pathlib.PureWindowsPath,
    }

    def apply(*modules):
        for module in modules:
            for name in stand_ins.keys() & vars(module).keys():
                monkeypatch.setattr(module, name, stand_ins[name])

    return apply


def test_a_file_at_the_root_of_the_drive_is_not_in_the_working_directory(as_on_windows):
    as_on_windows(roots, obstacle)
    project = roots.Roots([WORK])

    def is_in_project(file):
        frame = types.SimpleNamespace(f_code=types.SimpleNamespace(co_filename=file))
        return obstacle.is_in_project(frame, project)

    assert is_in_project(rf"{WORK}\app\main.py")
    assert not any(map(is_in_project, [r"C:\main.py", r"D:\work\shop\main.py", "<string>"]))


def test_eager_load_passes_over_a_folder_on_another_drive(as_on_windows):
    as_on_windows(roots, _eager_load)
    with pytest.raises(ImportError, match=r"not on sys\.path"):
        list(_eager_load.module_names(roots.Roots([r"C:\elsewhere"])))


@pytest.mark.parametrize(
    ("url", "path"),
    [
        ("file:///C:/my%20work/shop", r"C:\my work\shop"),
        ("file://server/share/shop", r"\\server\share\shop"),
    ],
)
def test_an_editable_install_is_found_by_its_url(as_on_windows, url, path):
    as_on_windows(project_module)
    assert project_module._path_of(url) == path


def test_a_path_with_a_drive_is_not_taken_for_an_import_string(as_on_windows):
    as_on_windows(cli)
    assert "There is no file" in CliRunner().invoke(cli.main, [rf"{WORK}\main.py"]).output


def test_a_wait_is_recognised_in_a_file_with_backslashes(as_on_windows):
    as_on_windows(stacks)
    frame = (r"C:\venv\Lib\site-packages\psycopg\connection.py", 1, "wait")
    assert name_wait(stacks.StackReader().read([frame])) == "a PostgreSQL query"


def test_bytecode_is_dropped_after_a_save_although_ctime_is_the_time_of_creation(
    monkeypatch, tmp_path
):
    monkeypatch.setattr(states, "sys", types.SimpleNamespace(platform="win32"))
    source = tmp_path / "word.py"
    cached = pathlib.Path(compiling.bootstrap_external.cache_from_source(str(source)))
    cached.parent.mkdir()
    source.touch()
    cached.touch()
    created = {str(source): 10**18 + 1, str(cached): 10**18 + 10**8}

    def stat(path):
        real = os.stat(path)
        fields = {name: getattr(real, name) for name in dir(real) if name.startswith("st_")}
        return types.SimpleNamespace(**fields | {"st_ctime_ns": created.get(path, 0)})

    monkeypatch.setattr(states, "_stat", stat)
    os.utime(cached, ns=(0, created[str(cached)]))
    for saved, is_kept in [(created[str(source)], True), (10**18 + 2 * 10**8, False)]:
        os.utime(source, ns=(0, saved))
        assert states.is_clearly_newer(str(cached), str(source)) == is_kept
        compiling._keeps_bytecode(str(source))
        assert cached.exists() == is_kept


def test_a_reparse_point_that_is_no_link_is_an_ordinary_name(monkeypatch):
    def readlink(path):
        raise ValueError("not a symbolic link")

    monkeypatch.setattr(states, "_readlink", readlink)
    assert states.see_name_or_link(__file__) == states.NameSeen(__file__, exists=True)

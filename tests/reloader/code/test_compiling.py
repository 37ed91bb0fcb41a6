"""Getting a file's code: from a cache that cannot be fooled, and one statement at a time."""

import os
import py_compile
import sys
import traceback
from pathlib import Path

import pytest

from reloader._code.compiling import distrust_bytecode
from reloader._code.importing import Importer
from reloader._cpython import only_binds_names
from reloader._files.roots import Roots
from tests.support import eventually


@pytest.fixture
def importer(project):
    made = Importer(Roots([project.root]))
    distrust_bytecode(made.roots)
    return made


def test_a_save_of_the_same_size_in_the_same_second_is_compiled(importer, project, load):
    for number in range(3):
        project.write({"m.py": f"N = {number}"})
        os.utime(project.root / "m.py", (1e9, 1e9))
        sys.modules.pop("m", None)
        assert number == __import__("m").N
    assert list(project.root.glob("__pycache__/m.*.pyc"))


@pytest.mark.parametrize("bytecode", ["usual", "of a moved file", "by hash", "empty"])
def test_any_newer_bytecode_gives_the_module_with_its_own_path(importer, project, bytecode):
    source = project.root / "m.py"
    project.write({"m.py": "def where():\n    return where.__code__.co_filename"})
    name = "elsewhere.py" if bytecode == "of a moved file" else None
    mode = py_compile.PycInvalidationMode["CHECKED_HASH" if bytecode == "by hash" else "TIMESTAMP"]
    cached = Path(py_compile.compile(source, dfile=name, invalidation_mode=mode))
    if bytecode == "empty":
        cached.write_bytes(b"")
    eventually(lambda: cached.touch() or cached.stat().st_ctime_ns > source.stat().st_ctime_ns)
    assert __import__("m").where() == str(source)


def test_a_module_run_in_steps_is_the_same_module(importer, load):
    source = '''
        """The docstring."""
        from __future__ import annotations
        A: Undefined = 1
        "Not the docstring."
        def f(a: Undefined): ...
        if A:
            global B
            B = 2
    '''
    whole = load(source, "whole")
    importer.runs_in_steps = lambda name, path: True
    stepped = load(source, "stepped")
    assert [len(runs[0].steps) for runs in importer.sources.values()] == [1, 4]
    assert set(vars(stepped)) == set(vars(whole))
    for module in (whole, stepped):
        assert (module.__doc__, module.B) == ("The docstring.", 2)
        assert module.__annotations__ == {"A": "Undefined"}
        assert module.f.__annotations__ == {"a": "Undefined"}


def test_a_module_run_in_steps_has_all_of_its_annotations(importer, load):
    importer.runs_in_steps = lambda name, path: True
    module = load("import os\nA: int = 1\nB = 2\nif A:\n    C: str\nelse:\n    D: str\nE = 3")
    assert module.__annotations__ == {"A": int, "C": str}


@pytest.mark.parametrize("in_steps", [False, True])
@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("A = 1\nfrom __future__ import annotations", "beginning of the file"),
        ("A = 1\nglobal A", "before global declaration"),
        ("A = 1".encode("utf-16"), "saved as UTF-16"),
        (b"A = 1\0", "null bytes"),
    ],
)
def test_a_file_that_does_not_compile_is_named(importer, load, in_steps, source, message):
    importer.runs_in_steps = lambda name, path: in_steps
    with pytest.raises(SyntaxError, match=message) as raised:
        load(source)
    assert raised.value.filename.endswith("m.py")


def test_tracebacks_and_warnings_do_not_show_the_importer(importer, project, load):
    project.write({"old.py": "import warnings\nwarnings.warn('old', stacklevel=2)\n1 / 0"})
    with (
        pytest.warns(UserWarning, match="old") as caught,
        pytest.raises(ZeroDivisionError) as raised,
    ):
        load("import old")
    files = [os.path.basename(it.filename) for it in traceback.extract_tb(raised.tb)]
    assert files[-2:] == ["m.py", "old.py"]
    assert caught[0].filename.endswith("m.py")


@pytest.mark.parametrize(
    ("source", "is_plain"),
    [
        ("import os\nfrom a.b import c, d\nfrom e import *\nA = B = (1, 'x')", True),
        ("def f(a: int = 1):\n    return []", True),
        ("A = []", False),
        ("def f(a={}): ...", False),
        ("def f(*, a=1): ...", False),
        ("import os\nos.A = 1", False),
        ("A = int()", False),
        ("@property\ndef f(): ...", False),
    ],
)
def test_code_that_only_binds_names_is_told_from_the_rest(source, is_plain):
    assert only_binds_names(compile(source, "m.py", "exec")) == is_plain

"""Imports run only the way that docs/architecture.md says."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
MAY_IMPORT = {
    "interlock": set(),
    "executor": {"interlock"},
    "reloader": {"executor", "interlock"},
    "ractor_core": set(),
    "shunter": {"interlock", "executor", "reloader", "ractor_core"},
    "demo_app": {"shunter", "ractor_core"},
}
ASGI = {"starlette", "uvicorn"}


def imports(file, for_types_too=True):
    tree, names = ast.parse(file.read_bytes()), set()
    if not for_types_too:
        tree.body = [it for it in tree.body if not ast.unparse(it).startswith("if TYPE_CHECKING")]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names.update(alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            names.add(node.module)
    return {name.partition(".")[0] for name in names}


def imports_of_package(package):
    return set().union(*map(imports, (ROOT / package).rglob("*.py"))) - {package}


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_a_package_imports_only_those_below_it(package):
    ours = {*MAY_IMPORT, "tests", "benchmarks"}
    assert imports_of_package(package) & ours <= MAY_IMPORT[package]


@pytest.mark.parametrize("package", ["interlock", "executor", "reloader", "ractor_core"])
def test_the_libraries_know_nothing_of_asgi(package):
    assert not imports_of_package(package) & ASGI


def test_shunter_names_the_three_common_names_in_one_file_only():
    common = {"interlock", "executor", "reloader"}
    files = (ROOT / "shunter").rglob("*.py")
    naming = [file.name for file in files if imports(file, for_types_too=False) & common]
    assert naming == ["_libraries.py"]


def test_the_extras_cost_nothing_until_they_are_imported():
    program = "import sys, shunter; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert not {"sqlalchemy", "django", "celery", "jinja2"} & set(loaded)

"""Imports run only the way that docs/architecture.md says."""

import ast
import collections
import functools
import graphlib
import importlib.util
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


def module_name(file):
    return ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


def files_of(package):
    return {module_name(file): file for file in (ROOT / package).rglob("*.py")}


def names_imported(file):
    """Every dotted name that the file imports: in functions and for type checkers too."""
    folder = ".".join(file.parent.relative_to(ROOT).parts)
    for node in ast.walk(ast.parse(file.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            source = importlib.util.resolve_name("." * node.level + (node.module or ""), folder)
            yield from (f"{source}.{alias.name}" for alias in node.names)


def circle_in(graph):
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return " imports ".join(reversed(error.args[1]))
    return None


def import_graph(package):
    files = files_of(package)
    return {
        module: {
            name if name in files else name.rpartition(".")[0] for name in names_imported(file)
        }
        & files.keys()
        for module, file in files.items()
    }


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_no_files_import_each_other_in_a_circle(package):
    assert circle_in(import_graph(package)) is None


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_no_folders_import_each_other_in_a_circle(package):
    def folder(module):
        return ".".join(module.split(".")[:2])

    graph = collections.defaultdict(set)
    for module, imported in import_graph(package).items():
        graph[folder(module)] |= set(map(folder, imported)) - {folder(module)}
    assert circle_in(graph) is None


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_another_package_is_imported_by_its_public_names_or_its_internal_api(package):
    others = MAY_IMPORT.keys() - {package}
    reached = {
        f"{module} imports {name}"
        for module, file in files_of(package).items()
        for name in names_imported(file)
        if name.partition(".")[0] in others
        and any(map(is_private, name.replace("._internal_api", "", 1).split(".")))
    }
    assert not reached


@functools.cache
def private_names(package):
    """Those that the package defines, and where it uses one on an object other than self."""
    defined, uses = set(), []
    for module, file in files_of(package).items():
        defined.update(module.split("."))
        tree = ast.parse(file.read_bytes())
        foreign = foreign_modules(tree)
        for node in ast.walk(tree):
            match node:
                case ast.FunctionDef(name=name) | ast.AsyncFunctionDef(name=name):
                    defined.add(name)
                case ast.ClassDef(name=name) | ast.Name(id=name, ctx=ast.Store()):
                    defined.add(name)
                case ast.Attribute(value=ast.Name(id="self" | "cls"), attr=name, ctx=ast.Store()):
                    defined.add(name)
                case ast.Attribute(value=subject, attr=name) | ast.Call(
                    ast.Name("getattr" | "setattr"), [subject, ast.Constant(name), *_]
                ) if is_private(name):
                    subject = ast.unparse(subject)
                    if subject.partition(".")[0] not in foreign and subject not in OWN_OBJECT:
                        uses.append((subject, name))
    return defined, uses


def foreign_modules(tree):
    """The names to which a file's plain imports bind other projects' modules."""
    imported = (it for node in ast.walk(tree) if isinstance(node, ast.Import) for it in node.names)
    names = ((it.name.partition(".")[0], it.asname) for it in imported)
    return {alias or name for name, alias in names if name not in MAY_IMPORT}


OWN_OBJECT = {"self", "cls", "super()"}
# A name does not say whose object it is on. These have one that a package below also defines, and
# are on the object of the package that uses them, or of another project.
NAMESAKES = {
    "executor": {"new._timeout"},
    "reloader": {
        *("reloader._callbacks", "reloader._executor", "reloader._registrations"),
        *("reloader._interlock", "self._reloader._interlock"),
    },
    "shunter": {
        "app._tasks",
        "channel.connection._callbacks",
        "record.driver_connection._thread",
        "thread._context",
    },
}


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_no_private_attribute_of_another_package_is_used(package):
    theirs = set().union(*(private_names(other)[0] for other in MAY_IMPORT[package]))
    uses = private_names(package)[1]
    suspects = {f"{subject}.{name}" for subject, name in uses if name in theirs - {"_internal_api"}}
    assert not suspects - NAMESAKES.get(package, set())

"""The one place where shunter imports interlock, executor and reloader.

These are common file names. An application that has its own module of such a name must get its
own, and we must get ours, whichever of the two is imported first.
"""

import contextlib
import copyreg
import importlib.machinery
import importlib.util
import os
import subprocess
import sys
import typing
from collections.abc import Iterator
from types import ModuleType

_NAMES = ("interlock", "executor", "reloader")
HOME = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))


def _is_ours(name: str, file: str | None) -> bool:
    ours = os.path.join(HOME, name, "__init__.py")
    return file is not None and os.path.realpath(file) == os.path.realpath(ours)


def _is_imported(name: str) -> bool:
    return _is_ours(name, getattr(sys.modules.get(name), "__file__", None))


def _is_shadowing_ours(name: str) -> bool:
    """Return whether our library is imported under a name that the project also has.

    A folder without __init__.py does not count: a real package anywhere on the path wins over it.
    """
    spec = importlib.machinery.PathFinder.find_spec(name)
    return _is_imported(name) and bool(spec and spec.origin and not _is_ours(name, spec.origin))


def _take(name: str) -> dict[str, ModuleType]:
    """Remove a package and its submodules from sys.modules."""
    members = [member for member in sys.modules if member.partition(".")[0] == name]
    return {member: sys.modules.pop(member) for member in members}


def _imported_by_uvicorn() -> set[str]:
    program = (
        "import sys, uvicorn; uvicorn.Config(lambda scope: 0, log_config=None).load();"
        "print(*sys.modules)"
    )
    result = subprocess.run([sys.executable, "-P", "-c", program], capture_output=True, text=True)
    return set(result.stdout.split())


def _shadowed_modules(folder: str) -> set[str]:
    """Return the names of the imported modules for which the folder has modules of its own."""
    try:
        # Or the application would seem to depend on the folder's listing.
        with reloader_internals.Unobserved():
            names = {name.removesuffix(".py") for name in os.listdir(folder)} & sys.modules.keys()
    except OSError:
        return set()
    found = set()
    for name in names - {"__main__", *sys.builtin_module_names}:
        own = importlib.machinery.PathFinder.find_spec(name, [folder])
        imported = getattr(sys.modules[name], "__file__", None)
        if own and own.origin and imported and not os.path.samefile(own.origin, imported):
            found.add(name)
    return found


def enter_project(app_dir: str) -> None:
    """Put the application's folder first on the path, and let its modules have their names.

    We import more than uvicorn does, and none of that may stand in for a module of the project.
    """
    folder = os.path.abspath(app_dir)
    if sys.path[:1] != [folder]:
        sys.path.insert(0, folder)
    if names := _shadowed_modules(folder) - {*_NAMES, "shunter", "ractor_core"}:
        names -= _imported_by_uvicorn()
    for name in names | set(filter(_is_shadowing_ours, _NAMES)):
        _take(name)


@contextlib.contextmanager
def _ours_first() -> Iterator[None]:
    theirs: dict[str, ModuleType] = {}
    for name in _NAMES:
        if not _is_imported(name):
            theirs |= _take(name)

    try:
        for name in _NAMES:  # each imports only those before it
            if name not in sys.modules:
                spec: typing.Any = importlib.machinery.PathFinder.find_spec(name, [HOME])
                sys.modules[name] = module = importlib.util.module_from_spec(spec)
                spec.loader.exec_module(module)
        yield
    finally:
        for name in _NAMES:
            if name in theirs or _is_shadowing_ours(name):
                _take(name)
        sys.modules.update(theirs)


with _ours_first():
    import executor
    import interlock
    import reloader
    from executor import _internal_api as executor_internals
    from interlock import _internal_api as interlock_internals
    from reloader import _internal_api as reloader_internals


def _rebuild(kind: str, fields: tuple[object, ...]) -> object:
    return getattr(reloader_internals, kind)(*fields)


# Pickle would look these up under the name "reloader", which may be the application's.
for _kind in typing.get_args(reloader_internals.Observation):
    copyreg.pickle(_kind, lambda it: (_rebuild, (type(it).__name__, tuple(it))))

__all__ = [
    "HOME",
    "enter_project",
    "executor",
    "executor_internals",
    "interlock",
    "interlock_internals",
    "reloader",
    "reloader_internals",
]

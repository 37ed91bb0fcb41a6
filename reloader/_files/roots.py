"""Which files are the project's, and which belong to libraries."""

import functools
import os
import sys
from collections.abc import Iterable

from .._hooks import Unobserved

_NEVER_THE_PROJECT = {
    ".git", ".hg", ".svn", "__pycache__", "node_modules", "site-packages", "dist-packages",
}  # fmt: skip
_HOME = os.path.dirname(os.path.dirname(os.path.realpath(__file__)))
# In a checkout, these lie beside the demo. They do the reloading, so they cannot be reloaded.
OUR_PACKAGES = ("interlock", "executor", "reloader", "ractor_core", "shunter")
_OUR_FOLDERS = {os.path.join(_HOME, name) for name in OUR_PACKAGES}
_INSTALLED = {*_OUR_FOLDERS, os.path.dirname(os.__file__)}


@functools.cache
def is_installed(folder: str) -> bool:
    """Whether a folder belongs to Python, to an installed library, or to us."""
    parent, name = os.path.split(folder)
    if name in ("site-packages", "dist-packages") or folder in _INSTALLED:
        return True
    return parent != folder and is_installed(parent)


def is_foreign_folder(folder: str) -> bool:
    """Whether a folder inside the project holds something other than the project."""
    return (
        os.path.basename(folder) in _NEVER_THE_PROJECT
        or folder in _OUR_FOLDERS
        or folder in (sys.prefix, sys.base_prefix, os.path.dirname(os.__file__))
        or os.path.exists(os.path.join(folder, "pyvenv.cfg"))
    )


def _is_same_folder(first: str, second: str) -> bool:
    """Whether two spellings name one folder. macOS ignores case, and `realpath` keeps it."""
    try:
        return first.casefold() == second.casefold() and os.path.samefile(first, second)
    except OSError:
        return False


class Roots:
    """The project's folders. `path in roots` says whether a file belongs to the project."""

    def __init__(self, paths: Iterable[str | os.PathLike[str]]) -> None:
        self.folders = tuple(dict.fromkeys(os.path.realpath(path) for path in paths))
        self._verdicts: dict[str, bool] = {}

    def __contains__(self, path: str) -> bool:
        return self.has_folder(os.path.dirname(path) or os.sep)

    def has_folder(self, folder: str) -> bool:
        verdict = self._verdicts.get(folder)
        if verdict is None:
            with Unobserved():
                verdict = self._verdicts[folder] = self._judge(folder)
        return verdict

    def _judge(self, folder: str) -> bool:
        real = os.path.realpath(folder)
        if real in self.folders or any(_is_same_folder(real, it) for it in self.folders):
            return True
        parent = os.path.dirname(folder)
        # A link counts both where it stands and where it leads.
        is_inside = (parent != folder and self.has_folder(parent)) or (
            real != folder and self.has_folder(real)
        )
        return is_inside and not is_foreign_folder(real)

    def lies_below(self, path: str) -> bool:
        """Whether the project is somewhere below the folder of a file, such as `../.env`."""
        above = os.path.join(os.path.dirname(path), "")
        return any(folder.startswith(above) for folder in self.folders)

    def shorten(self, path: str) -> str:
        """Return a path relative to the project, for messages."""
        for folder in self.folders:
            if path.startswith(folder + os.sep):
                return path[len(folder) + 1 :]
        return path

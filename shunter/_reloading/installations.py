"""Noticing that a library has been installed, upgraded or removed."""

import os
import sys
import time
from collections.abc import Callable

from .._libraries import reloader_internals

# An installer that has added nothing to a folder for this long has probably finished.
_QUIET_SECONDS = 0.5


class Installations:
    """The listings of the libraries' folders. Each version of a package has its own name there."""

    def __init__(self, has_libraries: Callable[[str], bool]) -> None:
        """List those folders on sys.path for which `has_libraries` returns true."""
        self._states = reloader_internals.FileStates()
        folders = filter(has_libraries, map(os.path.abspath, sys.path))
        self._states.add(map(reloader_internals.see_listing, folders))

    def changed_folder(self) -> str | None:
        return min(self._states.changed(), default=None)

    def has_finished_one(self) -> bool:
        """Whether a folder has changed since it was listed, and the installer seems done."""
        seen = filter(None, map(reloader_internals.signature, self._states.changed()))
        ages = [abs(time.time() - it[0] / 1e9) for it in seen]
        return bool(ages) and min(ages) > _QUIET_SECONDS

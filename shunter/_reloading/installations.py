"""Noticing that a library has been installed, which may be what a failed import was missing."""

import contextlib
import os
import sys
import time
from collections.abc import Iterator

from .._libraries import reloader_internals

# An installer that has written nothing for this long has probably finished.
_QUIET_SECONDS = 0.5


def has_installed_since(moment: float, roots: reloader_internals.Roots) -> bool:
    """Whether a library has come onto sys.path after this `time.time()`, and looks complete."""
    now = time.time()
    written = [
        seen[0] / 1e9 for seen in map(reloader_internals.signature, _installer_paths(roots)) if seen
    ]
    latest = max((it for it in written if it <= now), default=0)
    return moment < latest < now - _QUIET_SECONDS


def _installer_paths(roots: reloader_internals.Roots) -> Iterator[str]:
    """Yield a path for each library that an installer writes to, and that an import does not."""
    for folder in map(os.path.abspath, sys.path):
        names = []
        if not roots.has_folder(folder):
            with reloader_internals.Unobserved(), contextlib.suppress(OSError):
                names = os.listdir(folder)
        for name in names:
            if name.endswith((".dist-info", ".egg-info", ".pth", ".py", ".so")):
                yield os.path.join(folder, name)
            else:  # a package's own folder changes when the import adds __pycache__ to it
                yield os.path.join(folder, name, "__init__.py")

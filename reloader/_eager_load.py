"""Finding every module under the reloader's paths."""

import os
import sys
from collections.abc import Iterator
from pathlib import PurePath

from ._files.roots import Roots

# Importing one of these runs a program.
_SCRIPTS = {"__main__", "setup", "conftest"}


def module_names(roots: Roots) -> Iterator[str]:
    """Yield the importable name of each module under `roots`, leaving out scripts."""
    search_path = {os.path.realpath(entry) for entry in sys.path}
    for root in roots.folders:
        holders = [it for it in search_path if PurePath(root).is_relative_to(it)]
        if not holders and not any(roots.has_folder(entry) for entry in search_path):
            raise ImportError(f"cannot eager_load {root}: it is not on sys.path")
        for folder, folders, files in os.walk(root):
            folders[:] = sorted(
                name
                for name in folders
                if name.isidentifier() and roots.has_folder(os.path.join(folder, name))
            )
            base = folder
            while base not in search_path and os.path.dirname(base) != base:
                base = os.path.dirname(base)
            if base not in search_path:
                continue
            package = [] if base == folder else os.path.relpath(folder, base).split(os.sep)
            for stem, suffix in map(os.path.splitext, sorted(files)):
                if suffix == ".py" and stem.isidentifier() and stem not in _SCRIPTS:
                    parts = package if stem == "__init__" else [*package, stem]
                    if parts:
                        yield ".".join(parts)

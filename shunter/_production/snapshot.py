"""The project's code as a generation's first worker imported it, so that later ones run the same.

By the time a worker is replaced, the files may be those of the next release, or of half of it.
"""

import pathlib
import sys
from typing import NamedTuple

from .._app.pinned_code import PinnedCode, Sources, finder_factory
from .._libraries import reloader_internals


class Snapshot(NamedTuple):
    sources: Sources

    def differs_from_disk(self) -> bool:
        try:
            return any(pathlib.Path(path).read_bytes() != it for path, it in self.sources.values())
        except OSError:
            return True

    def restore(self, code: PinnedCode) -> None:
        """Have this process, and the ractors that it starts, import the snapshot's modules."""
        code.sources.update(self.sources)
        if self.differs_from_disk():
            finder = finder_factory()(self.sources)
            reloader_internals.ListHook(sys, "meta_path", finder, is_first=True).open()

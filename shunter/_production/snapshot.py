"""The project's code as a generation's first worker imported it, so that later ones run the same.

By the time a worker is replaced, the files may be those of the next release, or of half of it.
"""

import io
import sys
from typing import NamedTuple, Self

from .._app.pinned_code import Compiled, Places, make_installer, pack, unpack
from .._libraries import reloader_internals


class Snapshot(NamedTuple):
    file: io.FileIO
    places: Places
    # The size, times and inode of each source file, by path.
    signatures: dict[str, object]

    @classmethod
    def take(cls, compiled: Compiled) -> Self:
        # A file that was only run by its path has no name under which it could be imported.
        modules = {name: it for name, it in dict(compiled).items() if name in sys.modules}
        return cls(
            *pack(modules),
            {path: reloader_internals.signature(path) for path, _ in modules.values()},
        )

    def differs_from_disk(self) -> bool:
        return any(
            reloader_internals.signature(path) != then for path, then in self.signatures.items()
        )

    def restore(self, compiled: Compiled) -> None:
        """Have this process import the snapshot's modules from it, and note them in `compiled`.

        While the files are unchanged, the import is left to Python and the application's hooks.
        """
        if self.differs_from_disk():
            make_installer()(self.file, self.places)
            compiled.update(unpack(self.file, self.places))
        else:
            self.file.close()

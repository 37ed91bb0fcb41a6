"""What ends the checkpoints, in words for the log."""

import os
import sys
import traceback
from types import FrameType
from typing import NamedTuple

from .._libraries import reloader_internals

# These functions run commands or write files only to find out about the machine.
_ASKING_ABOUT_THE_MACHINE = {
    ("tempfile", "_get_default_tempdir"), ("uuid", "getnode"), ("ctypes.util", "find_library"),
    ("multiprocessing.util", "_has_writeable_tempdir"),
}  # fmt: skip


class Obstacle(NamedTuple):
    """What the import did that prevents further checkpoints, and where."""

    # Such as "db.py:12". Empty if it was only noticed afterwards.
    place: str
    action: str
    # Whether it has changed only the outside world, so that --fast goes on past it.
    is_external: bool = False

    def __str__(self) -> str:
        return f"{self.place or 'the import'} {self.action}"


def place_of(frame: FrameType | None, roots: reloader_internals.Roots) -> str:
    """Return the innermost line of the project on this stack, such as "db.py:12", or ""."""
    while frame is not None:
        if is_in_project(frame, roots):
            return f"{roots.shorten(frame.f_code.co_filename)}:{frame.f_lineno}"
        frame = frame.f_back
    return ""


def is_in_project(frame: FrameType, roots: reloader_internals.Roots) -> bool:
    file = frame.f_code.co_filename
    return os.path.isabs(file) and file in roots


def is_exempt(roots: reloader_internals.Roots) -> bool:
    """Whether what this thread is doing need not be done again for each worker: it is a library's
    own import, a question about the machine, or the factory of `reloader.keep`."""
    frames = [frame for frame, _ in traceback.walk_stack(sys._getframe())]
    if any(map(reloader_internals.is_keeping, frames)):
        return True
    for frame in frames:
        module, function = reloader_internals.module_of(frame), frame.f_code.co_name
        if (module, function) in _ASKING_ABOUT_THE_MACHINE or module == "platform":
            return True
        is_import = function == "<module>" and module != "__main__"
        if is_import and not frame.f_code.co_filename.startswith("<"):
            return not is_in_project(frame, roots)
    return False

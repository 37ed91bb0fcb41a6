"""Noticing that the application runs Python in another process, whose imports we cannot see."""

import multiprocessing.process
import os
import re
import sys
from collections.abc import Callable
from typing import Any

from .._checkpoints.commands import command_line, on_first_command
from .._libraries import reloader_internals


def on_first_python_child(roots: reloader_internals.Roots, callback: Callable[[], None]) -> None:
    """Call back when the application first forks, or starts a process that may run Python."""
    note_child = on_first_command(roots, callback, _may_be_python)

    def start(process: multiprocessing.process.BaseProcess) -> None:
        note_child()
        patch.plain(process)

    patch = reloader_internals.MonkeyPatch(multiprocessing.process.BaseProcess, "start", start)
    patch.open()


def _may_be_python(arguments: Any) -> bool:
    """Whether a command names Python, a Python file, or one of the virtualenv's scripts."""
    line = command_line(arguments)
    program = os.path.basename(line.removeprefix("/bin/sh -c ").partition(" ")[0])
    scripts = os.path.dirname(sys.executable)
    is_script = sys.prefix != sys.base_prefix and os.path.isfile(os.path.join(scripts, program))
    return is_script or re.search(r"python|\.py\b", line) is not None

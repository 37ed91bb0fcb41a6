"""Noticing that the application runs Python in another process, whose imports we cannot see."""

import multiprocessing.process
import os
import re
import sys
from collections.abc import Callable
from types import FrameType
from typing import Any

from .._checkpoints.commands import command_line
from .._checkpoints.obstacle import is_exempt
from .._libraries import hosting


def on_first_python_child(roots: hosting.Roots, callback: Callable[[], None]) -> None:
    """Call back when the application first forks, or starts a process that may run Python."""
    is_pending = True

    def note_child() -> None:
        nonlocal is_pending
        if is_pending and not is_exempt(roots):
            is_pending = False
            callback()

    def note_command(arguments: Any) -> None:
        if is_pending and _may_be_python(command_line(arguments)):
            note_child()

    def start(process: multiprocessing.process.BaseProcess) -> None:
        note_child()
        patch.plain(process)

    def on_popen(caller: FrameType, arguments: tuple[Any, ...]) -> None:
        note_command(arguments[1])

    hosting.subscribe("subprocess.Popen", on_popen)
    hosting.subscribe("os.system", lambda caller, arguments: note_command(arguments[0]))
    # uvloop forks in order to start a command, and does not say which. Our forks are unobserved.
    os.register_at_fork(after_in_parent=lambda: None if hosting.is_unobserved() else note_child())
    patch = hosting.MonkeyPatch(multiprocessing.process.BaseProcess, "start", start)
    patch.open()


def _may_be_python(line: str) -> bool:
    """Whether a command names Python, a Python file, or one of the virtualenv's scripts."""
    program = os.path.basename(line.removeprefix("/bin/sh -c ").partition(" ")[0])
    scripts = os.path.dirname(sys.executable)
    is_script = sys.prefix != sys.base_prefix and os.path.isfile(os.path.join(scripts, program))
    return is_script or re.search(r"python|\.py\b", line) is not None

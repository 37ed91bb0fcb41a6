"""Turns raw stacks into frames with short file names, and tells the application's from the rest."""

import contextlib
import functools
import linecache
import math
import os
import re
import sys
from collections.abc import Iterable
from types import FrameType

from ..._libraries import HOME, interlock_internals, reloader_internals
from .._report import Frame, Stack

# A strand is anything that has a stack of its own: a task, or the ident of a thread.
Strand = interlock_internals.Strand
StackCache = interlock_internals.StackCache
key_of = interlock_internals.key_of
# File, line and function.
RawFrame = tuple[str, int, str]

_STDLIB = os.path.dirname(os.__file__) + os.sep
_HOME = HOME + os.sep
_OURS = tuple(f"{_HOME}{package}{os.sep}" for package in reloader_internals.OUR_PACKAGES)
_SCRIPTS = os.path.dirname(sys.executable or _STDLIB) + os.sep
_INSTALLED = re.compile(r".*[/\\](?:site|dist)-packages[/\\]")


@functools.lru_cache(maxsize=4096)
def _library_name(file: str) -> str | None:
    if installed := _INSTALLED.match(file):
        return file[installed.end() :]
    if file.startswith(_OURS):
        return file.removeprefix(_HOME)
    for folder in (_STDLIB, _SCRIPTS):
        if file.startswith(folder):
            return file.removeprefix(folder)
    # Cython's frames have relative names, such as uvloop/loop.pyx.
    return file if file.startswith("<") or file.endswith(".pyx") else None


def is_app_file(file: str) -> bool:
    return _library_name(file) is None


def _project_name(file: str) -> str:
    """Return the file's path relative to the first entry of sys.path that contains it."""
    for entry in sys.path:
        with contextlib.suppress(OSError, TypeError):  # The working folder is gone, or no path.
            folder = os.path.join(os.path.abspath(entry), "")
            if file.startswith(folder):
                return file.removeprefix(folder)
    return file


class StackReader:
    """Reads the stacks of one report. Equal frames and stacks are one object, pickled once."""

    def __init__(self) -> None:
        self._saved_at: dict[str, float] = {}
        self._frames: dict[RawFrame, Frame] = {}
        self._stacks: dict[Stack, Stack] = {}

    def read(self, raw: Iterable[RawFrame], running_since: float = math.inf) -> Stack:
        frames = []
        for place in raw:
            frame = self._frames.get(place) or self._frames.setdefault(place, self._frame(*place))
            if frame.is_app and self._saved_at[place[0]] > running_since:
                frame = frame._replace(edited=True)
            frames.append(frame)
        stack = tuple(frames)
        return self._stacks.setdefault(stack, stack)

    def read_live(self, frames: Iterable[FrameType]) -> Stack:
        return self.read(
            (it.f_code.co_filename, it.f_lineno or 0, it.f_code.co_name) for it in frames
        )

    def saved_at(self, raw: Iterable[RawFrame]) -> float:
        """Return when the application's newest file in this stack was saved. Call `read` first."""
        return max((self._saved_at.get(file, 0) for file, _, _ in raw), default=0)

    def _frame(self, file: str, line: int, function: str) -> Frame:
        library_name = _library_name(file)
        if library_name is None and file not in self._saved_at:
            linecache.checkcache(file)
            try:
                self._saved_at[file] = os.stat(file).st_mtime
            except (OSError, ValueError):
                self._saved_at[file] = 0
        source = linecache.getline(file, line).strip()
        # Waiting calls are recognised by these names, which have slashes on every system.
        name = (library_name or _project_name(file)).replace(os.sep, "/")
        return Frame(name, line, function, source, is_app=library_name is None)

"""Telling the files that the startup has read from those that it has left a task or thread reading.

A task that polls a status file first reads it during the startup, or just after it, by chance. The
file is no input of the application in either case.
"""

import asyncio
import os
import sys
import threading
import traceback
from collections.abc import Iterator
from typing import Any

from .roots import Roots

Reader = asyncio.Task[Any] | threading.Thread


class StartupReaders:
    """Remembers which task or thread has read each file, for as long as no other has."""

    def __init__(self, roots: Roots) -> None:
        self._roots = roots
        self._readers: dict[str, Reader] = {}

    def note(self, path: str, is_new: bool) -> None:
        is_on_a_loop = asyncio._get_running_loop() is not None
        reader = (is_on_a_loop and asyncio.current_task()) or threading.current_thread()
        if is_new:
            self._readers[path] = reader
        elif self._readers.get(path) is not reader:
            self._readers.pop(path, None)

    def take_background_files(self, lifespan: object) -> Iterator[str]:
        """Yield the files whose only reader is still at work, and is not the startup itself."""
        readers, self._readers = self._readers, {}
        others = set(readers.values()) - {lifespan, asyncio.current_task()}
        busy = set(filter(self._is_at_work, others))
        return (path for path, reader in readers.items() if reader in busy)

    def _is_at_work(self, reader: Reader) -> bool:
        if not isinstance(reader, threading.Thread):
            return not reader.done()
        # A pool's thread lives on after its job, but then it runs no code of the project.
        frame = sys._current_frames().get(reader.ident or 0)
        if frame is None or reader is threading.current_thread():
            return False
        files = (it.f_code.co_filename for it, _ in traceback.walk_stack(frame))
        return any(os.path.isabs(it) and it in self._roots for it in files)

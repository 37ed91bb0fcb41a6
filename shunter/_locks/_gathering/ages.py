"""Measures how long each thread and task has been waiting, by sampling them now and then.

Sampling costs requests nothing. An age counts from the first sample that saw the wait, so it is
never too high. Only weak references are kept.
"""

import asyncio
import threading
import time
import weakref
from collections.abc import Hashable, Iterable, Mapping
from types import FrameType
from typing import Any

from ..._libraries import interlock_internals
from .._frames.stacks import Strand, key_of


class Ages:
    def __init__(self) -> None:
        self._since: dict[int, tuple[Hashable, float]] = {}
        self._now = 0.0

    def look(self, tasks: Iterable[asyncio.Task[Any]], threads: Mapping[int, FrameType]) -> None:
        marks: dict[int, Hashable] = {
            thread: (id(frame), id(frame.f_code), frame.f_lasti)
            for thread, frame in threads.items()
            if thread != threading.get_ident()
        }
        for task in tasks:
            # Each wait has a future of its own. A dead reference equals no other.
            if (future := interlock_internals.awaited_future(task)) is not None:
                marks[id(task)] = weakref.ref(future)
        now, before = time.monotonic(), self._since
        self._since = {
            key: known if (known := before.get(key)) and known[0] == mark else (mark, now)
            for key, mark in marks.items()
        }
        self._now = now

    def of(self, strand: Strand) -> float:
        known = self._since.get(key_of(strand))
        return self._now - known[1] if known else 0.0


ages = Ages()

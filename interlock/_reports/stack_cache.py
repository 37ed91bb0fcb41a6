"""Reads each stack once for a whole report, and tells which stacks are alike.

A thousand requests often wait on one line, twenty frames deep. Each `cr_frame`, `f_code` and `id()`
calls the audit hooks, so those are what a report costs.
"""

import asyncio
import gc
import linecache
import operator
from dataclasses import dataclass
from traceback import FrameSummary
from types import AsyncGeneratorType, CodeType, CoroutineType, FrameType, GeneratorType
from typing import Any

from .. import _cpython

_code = operator.attrgetter("f_code")
_offset = operator.attrgetter("f_lasti")


@dataclass(eq=False)
class Shape:
    """One object for all the stacks that are at the same places in the same code."""

    codes: list[CodeType]
    offsets: tuple[int, ...]
    summaries: tuple[FrameSummary, ...] | None = None


class StackCache:
    """Caches the frames and summaries of stacks for one report.

    It keeps frames alive, so it must not outlast the report. Callers must not change the lists that
    it returns.
    """

    def __init__(self) -> None:
        self._chains: dict[asyncio.Task[Any], tuple[object, list[FrameType]]] = {}
        self._shapes: dict[tuple[int, ...], list[Shape]] = {}
        # By the id of a list, which is kept so that no other can get that id.
        self._shape_of: dict[int, tuple[list[FrameType], Shape]] = {}
        self._summaries: dict[tuple[int, int], FrameSummary] = {}
        self._checked_files: set[str] = set()

    def chain(self, task: asyncio.Task[Any]) -> list[FrameType]:
        """Return a task's frames, from the cache if the task still waits for the same future."""
        future = _cpython.awaited_future(task)
        known = self._chains.get(task)
        if known is None or future is None or known[0] is not future:
            known = self._chains[task] = (future, await_chain(task.get_coro()))
        return known[1]

    def shape(self, frames: list[FrameType]) -> Shape:
        key = id(frames)
        if (known := self._shape_of.get(key)) is None:
            known = self._shape_of[key] = (frames, self._find_shape(frames))
        return known[1]

    def _find_shape(self, frames: list[FrameType]) -> Shape:
        offsets, codes = tuple(map(_offset, frames)), list(map(_code, frames))
        candidates = self._shapes.setdefault(offsets, [])
        for shape in candidates:
            # By identity: hashing a code object is slow, and `==` ignores its file.
            if all(map(operator.is_, shape.codes, codes)):
                return shape
        candidates.append(Shape(codes, offsets))
        return candidates[-1]

    def summaries(self, frames: list[FrameType]) -> tuple[FrameSummary, ...]:
        shape = self.shape(frames)
        if shape.summaries is None:
            shape.summaries = tuple(map(self._summary, shape.codes, shape.offsets))
        return shape.summaries

    def _summary(self, code: CodeType, offset: int) -> FrameSummary:
        """Return the FrameSummary for a position in a code object.

        It is not read from a frame: that frame's thread may have moved on, and the summary is
        shared by every stack of the same shape.
        """
        key = (id(code), offset)
        if (known := self._summaries.get(key)) is None:
            if code.co_filename not in self._checked_files:
                self._checked_files.add(code.co_filename)
                linecache.checkcache(code.co_filename)  # it may have been edited and reloaded
            lines = (line for start, end, line in code.co_lines() if start <= offset < end)
            line = next(lines, None) or code.co_firstlineno
            known = FrameSummary(code.co_filename, line, code.co_name, lookup_line=False)
            self._summaries[key] = known
        return known


def await_chain(awaitable: object) -> list[FrameType]:
    frames = []
    frame: FrameType | None
    while awaitable is not None:
        # Not isinstance, which would ask an awaitable of the application's for its __class__.
        if type(awaitable) is CoroutineType:
            frame, awaitable = awaitable.cr_frame, awaitable.cr_await
        elif type(awaitable) is AsyncGeneratorType:
            frame, awaitable = awaitable.ag_frame, awaitable.ag_await
        elif type(awaitable) is GeneratorType:
            frame, awaitable = awaitable.gi_frame, awaitable.gi_yieldfrom
        elif type(awaitable).__name__.startswith(_cpython.AWAITABLE_WRAPPERS):
            # What `asend`, `athrow`, `__await__` and `anext` return hides what it drives.
            frame, awaitable = None, next(iter(gc.get_referents(awaitable)), None)
        else:
            break
        if frame is not None:
            frames.append(frame)
    return frames

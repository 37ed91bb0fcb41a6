"""Tracking which code has run or been inspected, since such code cannot simply be swapped."""

import contextlib
import sys
import weakref
from collections.abc import Callable, Iterable, Iterator
from types import CodeType, FrameType, FunctionType
from typing import Any

from .._cpython import COLD, WARM, can_read_warm_up, monitoring, warm_up
from .._hooks import identity, module_of, subscribe, unsubscribe

# The sys.monitoring tool ids that Python has not reserved for a purpose.
_TOOLS = (4, 3)
# The attributes of a code object that a swap of its body never changes.
_OUTSIDE_OF_CODE = {
    "co_name", "co_qualname", "co_filename", "co_flags", "co_argcount", "co_posonlyargcount",
    "co_kwonlyargcount", "co_varnames", "co_freevars",
}  # fmt: skip


def nested_code(code: CodeType) -> Iterator[CodeType]:
    pending = [code]
    while pending:
        yield (code := pending.pop())
        pending += [it for it in code.co_consts if type(it) is CodeType]


class CodeSet:
    """A weak set of code objects, by identity, because two functions may have equal code."""

    def __init__(self) -> None:
        self._members: dict[int, tuple[weakref.ref[CodeType], int | None]] = {}

    def add(self, code: CodeType, position: int | None = None) -> None:
        if code not in self:
            self._members[identity(code)] = weakref.ref(code), position

    def position_of(self, code: CodeType) -> int | None:
        return self._members[identity(code)][1] if code in self else None

    def __contains__(self, code: CodeType) -> bool:
        member = self._members.get(identity(code))
        return member is not None and member[0]() is code


class Usage:
    """Records which code runs or is inspected between `begin` and `end`.

    When it cannot know, it reports that all code has run.
    """

    def __init__(self, all_code: Callable[[], Iterable[CodeType]]) -> None:
        """`all_code` gives all that will be asked about once a watch has ended."""
        self.inspected = CodeSet()
        # How far the load has got, as its host counts.
        self.position = 0
        self._all_code = all_code
        self._ran = CodeSet()
        self._depth = 0
        self._stack = contextlib.ExitStack()
        self._assumes_all_ran = False
        # On Python 3.11, during a watch of all threads: each code object's counter before it.
        self._warm_ups: dict[int, int] | None = None

    def has_run(self, code: CodeType) -> bool:
        if self._assumes_all_ran or code in self._ran:
            return True
        before = self._warm_ups
        return before is not None and warm_up(code) != before.get(identity(code), COLD)

    def first_run(self, code: CodeType) -> int | None:
        """Return the position at which code first ran, if that is known."""
        return self._ran.position_of(code)

    def carry_over(self, old: CodeType, new: CodeType) -> None:
        """Give a new code object the history of the one that it replaces."""
        if self.has_run(old):
            self._ran.add(new, self.first_run(old))
        if old in self.inspected:
            self.inspected.add(new)

    def begin(self, in_any_thread: bool = False) -> None:
        """Start recording. Calls may be nested.

        On Python 3.11, `in_any_thread` costs a pass over all code at the start and at the end.
        """
        self._depth += 1
        if self._depth > 1:
            return
        subscribe("object.__getattr__", self._note_look)
        self._stack.callback(unsubscribe, "object.__getattr__", self._note_look)
        if monitoring is not None:
            self._monitor()
            return
        if in_any_thread:
            self._assumes_all_ran |= not can_read_warm_up()
            if self._assumes_all_ran:
                return
            self._warm_ups = {identity(it): warm_up(it) for it in self._all_code()}
            self._stack.callback(self._note_warm_ups)
            # A counter that has stopped tells no more, but that matters only if it has not run.
            pending = (it for it in self._all_code() if it not in self._ran)
            if all(warm_up(it) != WARM for it in pending):
                return
        if sys.getprofile() is None:
            sys.setprofile(self._note_call)
            self._stack.callback(sys.setprofile, None)
        else:
            self._assumes_all_ran = True

    def end(self, is_final: bool = False) -> None:
        """Stop recording. Pass `is_final` if nobody will ask what has run."""
        self._depth -= 1
        if not self._depth:
            self._assumes_all_ran |= is_final
            self._stack.close()

    def _note_warm_ups(self) -> None:
        for code in () if self._assumes_all_ran else filter(self.has_run, self._all_code()):
            self._ran.add(code)
        self._warm_ups = None

    def _monitor(self) -> None:
        tool = next((it for it in _TOOLS if monitoring.get_tool(it) is None), None)
        if tool is None:
            self._assumes_all_ran = True
            return
        start = monitoring.events.PY_START
        monitoring.use_tool_id(tool, "shunter")
        self._stack.callback(monitoring.free_tool_id, tool)
        monitoring.register_callback(tool, start, self._note_start)
        self._stack.callback(monitoring.register_callback, tool, start, None)
        monitoring.set_events(tool, start)
        self._stack.callback(monitoring.set_events, tool, 0)
        monitoring.restart_events()

    def _note_start(self, code: CodeType, offset: int) -> object:
        self._ran.add(code, self.position)
        return monitoring.DISABLE

    def _note_call(self, frame: FrameType, event: str, argument: object) -> None:
        if event == "call":
            self._ran.add(frame.f_code)

    def _note_look(self, caller: FrameType, arguments: tuple[Any, ...]) -> None:
        """Record a read of `function.__code__`, unless the reader only wants the signature."""
        function, name = arguments
        if name != "__code__" or type(function) is not FunctionType:
            return
        if module_of(caller) not in ("inspect", "typing", "annotationlib"):
            wanted = {it for it in caller.f_code.co_names if it.startswith("co_")}
            if not wanted or not wanted <= _OUTSIDE_OF_CODE:
                self.inspected.add(function.__code__)

"""Reads single slots of a frame, which its thread may be running or leaving meanwhile.

The manager of an open `with` block is only on the value stack, which Python does not show: the
garbage collector lists the stack of a suspended coroutine, but not that of a thread. The source
cannot tell either, since evaluating `with engine.connect():` again would give another object.

A slot is only read in the same C call as the checks that prove it valid. No bytecode runs between
them, so the GIL cannot change hands. On an interpreter that is not tested, no slot is read.
"""

import functools
import inspect
import mmap
import operator
import sys
import threading
from collections.abc import Callable, Container
from functools import partial
from itertools import compress
from types import BuiltinMethodType, CellType, CodeType, FrameType, MethodType
from typing import Any

from ... import _cpython
from ..._libraries import reloader_internals

_WORD = 8
_ALIVE = range(1, 2**62)
# What a `with` statement keeps in its slot, where that is not the manager itself: the manager's
# bound exit method, or a lock that the statement is still taking.
_WITH_TYPES = (MethodType, BuiltinMethodType, type(threading.Lock()), type(threading.RLock()))

# A callable that is written in C, and the results that let the read go on.
Check = tuple[Callable[[], object], Container[Any]]


def _read_if(cell: object, *checks: Check) -> Any:
    probes, allowed = zip(*checks, strict=True)
    verdicts = map(operator.contains, allowed, map(operator.call, probes))
    return next(map(getattr, compress([cell], map(all, [verdicts])), ["value"]), None)


def _holds(cell: object, allowed: Container[Any]) -> Check:
    return partial(getattr, cell, "value"), allowed


class _Memory:
    def __init__(self, layout: _cpython.FrameLayout) -> None:
        import ctypes

        self._layout = layout
        self._word = ctypes.c_size_t.from_address
        self._object = ctypes.py_object.from_address
        # This does not touch the object. Only reading `value` of the result does.
        self._object_at: Callable[[int], object] = lambda address: ctypes.py_object.from_buffer(
            ctypes.c_size_t(address)
        )
        # PyDLL keeps the GIL. msync fails for a page that is not mapped, where a read would crash.
        self._msync = ctypes.PyDLL(None).msync
        self._msync.argtypes = (ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int)
        self._with_types = frozenset(map(id, _WITH_TYPES))

    def has_expected_layout(self) -> bool:
        """Check the assumed frame layout against the frame of this very call."""
        frame = sys._getframe()
        data, first, _ = self._locate(frame, 0)
        if self._layout.stack_end is not None:
            size = len(variable_names(frame.f_code)) + frame.f_code.co_stacksize
            end = self._word(data + self._layout.stack_end * _WORD).value
            if not first < end <= first + size * _WORD:
                return False
        return self._address_in(self._word(first).value) == id(self)

    def _locate(self, frame: FrameType, index: int) -> tuple[int, int, Check]:
        """Return the addresses of the frame's data and of a slot, and a check that both are valid.

        A frame that ends moves its data, and so fails the check.
        """
        pointer = self._word(id(frame) + self._layout.data * _WORD)
        data = pointer.value
        return data, data + (self._layout.slots + index) * _WORD, _holds(pointer, (data,))

    def _address_in(self, content: int) -> int:
        """Return the address of the object that a slot with this content refers to, or 0."""
        tag_bits = self._layout.tag_bits
        return 0 if tag_bits and content & tag_bits == tag_bits else content & ~tag_bits

    def variable(self, frame: FrameType, index: int) -> object:
        """Read a variable's slot. Only Pythons before 3.13 need this, and they tag no slots."""
        # A variable's slot is either empty or owns its value, at every moment.
        _, slot, in_place = self._locate(frame, index)
        return _read_if(self._object(slot), in_place, _holds(self._word(slot), range(1, 2**64)))

    def manager(self, frame: FrameType, offset: int, index: int) -> object:
        data, slot, in_place = self._locate(frame, index)
        unmoved = (in_place, (partial(getattr, frame, "f_lasti"), (offset,)))
        content = _read_if(self._word(slot), *unmoved)
        if not content or not (address := self._address_in(content)):
            return None
        unchanged = (*unmoved, _holds(self._word(slot), (content,)))
        # While an exception unwinds the frame, f_lasti can point into a block whose slot has been
        # released already. The frame's own note of where its stack ends rules that out.
        if self._layout.stack_end is not None:
            end = self._word(data + self._layout.stack_end * _WORD)
            in_use = _holds(end, range(slot + _WORD, 2**64))
            return _read_if(self._object_at(address), *unchanged, in_use)
        # Without such a note, what the slot points to must prove that it is alive.
        value = _read_if(
            self._object_at(address),
            (partial(self._msync, address - address % mmap.PAGESIZE, 1, 1), (0,)),
            *unchanged,
            _holds(self._word(address + self._layout.object_type * _WORD), self._with_types),
            _holds(self._word(address + self._layout.reference_count * _WORD), _ALIVE),
        )
        return getattr(value, "__self__", value)


@functools.cache
def _memory() -> _Memory | None:
    if not reloader_internals.IS_TESTED or _cpython.FRAME_LAYOUT is None:
        return None
    if sys.platform == "win32":  # It has no msync, and no test has checked its compiler's layout.
        return None
    try:
        memory = _Memory(_cpython.FRAME_LAYOUT)
    except (ImportError, OSError, AttributeError):
        return None
    return memory if memory.has_expected_layout() else None


def can_read_with_blocks() -> bool:
    return _memory() is not None


def variable_names(code: CodeType) -> tuple[str, ...]:
    """Return the names of the local, cell and free variables, in the order of their slots."""
    names = code.co_varnames
    return names + tuple(name for name in code.co_cellvars if name not in names) + code.co_freevars


def variable(frame: FrameType, name: str) -> object:
    """Return the value of a function's local or closure variable, or None."""
    code = frame.f_code
    # A class body's namespace may be a mapping of the application's.
    if not code.co_flags & inspect.CO_OPTIMIZED:
        return None
    memory = _memory() if _cpython.F_LOCALS_IS_A_COPY else None
    if memory is None:
        return frame.f_locals.get(name)
    if name not in (names := variable_names(code)):
        return None
    value = memory.variable(frame, names.index(name))
    if type(value) is CellType and name in code.co_cellvars + code.co_freevars:
        try:
            return value.cell_contents
        except ValueError:
            return None
    return value


def manager(frame: FrameType, offset: int, slot: int) -> object:
    """Return the context manager in this slot, if the frame is still at `offset`."""
    memory = _memory()
    return memory.manager(frame, offset, slot) if memory else None

"""Reads single slots of a frame, which its thread may be running or leaving meanwhile.

The manager of an open `with` block is only on the value stack, which Python does not show. And
before 3.13, `f_locals` leaves a copy behind that keeps every variable's value alive.

A slot is only read in the same C call as the checks that prove it valid. No bytecode runs between
them, so the GIL cannot change hands. On an interpreter whose layout is not known, none is read.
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

_WORD = 8
# PyFrameObject.f_frame and _PyInterpreterFrame.localsplus, alike from 3.11 to 3.13.
_DATA_OFFSET = 3 * _WORD
_SLOTS_OFFSET = 9 * _WORD
_ALIVE = range(1, 2**62)
# What a `with` statement keeps in its slot: the exit method, or a lock that it is still taking.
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
    def __init__(self) -> None:
        import ctypes

        self._word = ctypes.c_size_t.from_address
        self._object = ctypes.py_object.from_address
        # PyDLL keeps the GIL. msync fails for a page that is not mapped, where a read would crash.
        self._msync = ctypes.PyDLL(None).msync
        self._msync.argtypes = (ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int)
        self._with_types = frozenset(map(id, _WITH_TYPES))

    def has_expected_layout(self) -> bool:
        slot, in_place = self._locate(sys._getframe(), 0)
        return bool(_read_if(self._word(slot), in_place) == id(self))

    def _locate(self, frame: FrameType, index: int) -> tuple[int, Check]:
        """A frame that ends moves its data, and so fails the check."""
        pointer = self._word(id(frame) + _DATA_OFFSET)
        data = pointer.value
        return data + _SLOTS_OFFSET + index * _WORD, _holds(pointer, (data,))

    def variable(self, frame: FrameType, index: int) -> object:
        # A variable's slot is either empty or owns its value, at every moment.
        slot, in_place = self._locate(frame, index)
        return _read_if(self._object(slot), in_place, _holds(self._word(slot), range(1, 2**64)))

    def with_slot(self, frame: FrameType, offset: int, index: int) -> object:
        slot, in_place = self._locate(frame, index)
        unmoved: Check = (partial(getattr, frame, "f_lasti"), (offset,))
        address = _read_if(self._word(slot), in_place, unmoved)
        if not address:
            return None
        # While an exception unwinds the frame, f_lasti can point into a block whose slot has been
        # released already. So what the slot points to must prove that it is alive.
        page = address - address % mmap.PAGESIZE
        return _read_if(
            self._object(slot),
            (partial(self._msync, page, 1, 1), (0,)),
            in_place,
            unmoved,
            _holds(self._word(slot), (address,)),
            _holds(self._word(address + _WORD), self._with_types),
            _holds(self._word(address), _ALIVE),
        )


@functools.cache
def _memory() -> _Memory | None:
    # The flags mark debug and free-threaded builds.
    is_known = sys.implementation.name == "cpython" and sys.version_info < (3, 14)
    if not is_known or sys.abiflags or sys.maxsize != 2**63 - 1:
        return None
    try:
        memory = _Memory()
    except (ImportError, OSError, AttributeError):
        return None
    return memory if memory.has_expected_layout() else None


def variable_names(code: CodeType) -> tuple[str, ...]:
    """In the order of their slots."""
    names = code.co_varnames
    return names + tuple(name for name in code.co_cellvars if name not in names) + code.co_freevars


def variable(frame: FrameType, name: str) -> object:
    """The value of a function's local or closure variable, or None."""
    code = frame.f_code
    # A class body's namespace may be a mapping of the application's.
    if not code.co_flags & inspect.CO_OPTIMIZED:
        return None
    memory = _memory() if sys.version_info < (3, 13) else None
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
    """The manager of the `with` that owns this slot, if the frame is still at `offset`."""
    memory = _memory()
    value = memory.with_slot(frame, offset, slot) if memory else None
    return getattr(value, "__self__", value)

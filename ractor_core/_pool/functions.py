"""Caches the isolation check and the pickle of a task's function while its inputs are unchanged.

A lambda or a script's function travels by value, which takes longer than all the rest of a task.
"""

from __future__ import annotations

import operator
from types import CodeType, FunctionType, ModuleType
from typing import Any

from .._messages.copying import Encoder
from .._values import importable
from .._values.shareable import check_isolated, is_atom

_MOST_REMEMBERED = 64
_UNBOUND = object()


class FunctionCache:
    def __init__(self) -> None:
        self._pickled: dict[CodeType, tuple[list[object], bytes]] = {}

    def prepare(self, function: Any) -> object:
        """Return the function or its pickle. Raise IsolationError as `Ractor(function)` does."""
        if type(function) is not FunctionType:
            check_isolated(function)
            return function
        if importable.goes_by_name(function):
            return function
        now = _pickle_inputs(function)
        then, pickled = self._pickled.get(function.__code__, ((), b""))
        if len(now) == len(then) and all(map(operator.is_, now, then)):
            return pickled
        check_isolated(function)
        if not all(map(_is_constant, now)):
            return function
        encoder = Encoder()
        pickled = encoder.pickle(function)
        if encoder.attached:
            return function
        if len(self._pickled) >= _MOST_REMEMBERED:
            self._pickled.clear()
        self._pickled[function.__code__] = now, pickled
        return pickled


def _pickle_inputs(root: FunctionType) -> list[object]:
    """Return every value that goes into the function's pickle, including those of its helpers."""
    found: list[object] = []
    functions = [root]
    for function in functions:
        code, names = function.__code__, function.__globals__
        values = [code, function.__qualname__, names.get("__name__")]
        values += function.__defaults__ or ()
        for pair in (*(function.__kwdefaults__ or {}).items(), *vars(function).items()):
            values += pair
        for cell in function.__closure__ or ():
            try:
                values.append(cell.cell_contents)
            except ValueError:
                values.append(_UNBOUND)
        values += [names.get(name, _UNBOUND) for name in importable.global_names(code)]
        for value in values:
            if type(value) is FunctionType and not importable.goes_by_name(value):
                if value not in functions:
                    functions.append(value)
                value = value.__code__
            found.append(value)
    return found


def _is_constant(value: object) -> bool:
    if isinstance(value, ModuleType):
        return importable.is_importable(value.__name__)
    return is_atom(value)

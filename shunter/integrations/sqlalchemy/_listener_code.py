"""Reads a listener's code, to tell whether it can do more than count or log statements.

Watching the listener run would not tell, because it may act only now and then, as when the tenant
has changed. Any bytecode that this module does not recognise counts against the listener.
"""

from __future__ import annotations

import dis
import inspect
import weakref
from collections.abc import Collection
from types import CodeType, FunctionType, MethodType

from ..._libraries import reloader_internals

_HARMLESS_FUNCTIONS = frozenset({"len", "print", "repr", "str"})
_HARMLESS_METHODS = frozenset(
    {"add", "append", "debug", "get", "inc", "info", "put", "warning", *vars(str)}
)
_USES_A_VARIABLE = frozenset({*dis.haslocal, *dis.hasfree})

# The keys are weak, because the reloader does not swap code that something unknown holds.
_analysed: weakref.WeakKeyDictionary[CodeType, frozenset[int] | None] = weakref.WeakKeyDictionary()


def only_observes(listener: object, off_limits: Collection[int]) -> bool:
    """Whether it calls no helper, raises nothing, and uses no argument at these positions."""
    is_method = isinstance(listener, MethodType)
    function = listener.__func__ if isinstance(listener, MethodType) else listener
    if not isinstance(function, FunctionType) or not reloader_internals.IS_TESTED:
        return False
    code = function.__code__
    if code not in _analysed:
        steps = list(dis.get_instructions(code))
        _analysed[code] = _arguments_used(code, steps) if _calls_are_harmless(steps) else None
    used = _analysed[code]
    return used is not None and not any(place + is_method in used for place in off_limits)


def _calls_are_harmless(steps: list[dis.Instruction]) -> bool:
    """Return whether the code has no `raise` or `import`, and calls only harmless names.

    It compares the number of calls with the number of harmless names that are loaded to be called.
    """
    calls = harmless = 0
    for step in steps:
        if step.opname in ("RAISE_VARARGS", "IMPORT_NAME"):
            return False
        if step.opname.startswith("CALL") and "INTRINSIC" not in step.opname:
            calls += 1
        # `dis` shows a NULL beside a name that is loaded to be called.
        elif step.opname == "LOAD_METHOD" or (
            step.opname == "LOAD_ATTR" and "NULL" in step.argrepr
        ):
            harmless += step.argval in _HARMLESS_METHODS
        elif step.opname == "LOAD_GLOBAL" and "NULL" in step.argrepr:
            harmless += step.argval in _HARMLESS_FUNCTIONS
    return calls == harmless


def _arguments_used(code: CodeType, steps: list[dis.Instruction]) -> frozenset[int] | None:
    """Return the positions of the arguments that the code uses, or None if that is unclear.

    A constant index into `*args`, as in `args[2]`, is clear.
    """
    named = code.co_varnames[: code.co_argcount]
    parameters = inspect.getargs(code)
    star = parameters.varargs
    keywords = {*parameters.args[code.co_argcount :], parameters.varkw}
    used: set[int] = set()
    for place, step in enumerate(steps):
        if step.opcode in _USES_A_VARIABLE:
            # One instruction may name two variables.
            names = step.argval if isinstance(step.argval, tuple) else (step.argval,)
            if not keywords.isdisjoint(names):
                return None
            used.update(named.index(name) for name in names if name in named)
            if star in names:
                index = _constant_index(*steps[place + 1 : place + 3])
                if index is None or star in names[:-1]:
                    return None
                used.add(len(named) + index)
    return frozenset(used)


def _constant_index(*steps: dis.Instruction) -> int | None:
    """Return the index if the instructions are a constant subscript, such as `[2]`."""
    match [(step.opname, step.argval, step.argrepr) for step in steps]:
        case [
            ("LOAD_CONST" | "LOAD_SMALL_INT", int(index), _),
            ("BINARY_SUBSCR", _, _) | ("BINARY_OP", _, "[]"),
        ] if index >= 0:
            return index
    return None

"""Comparing two versions of a module's code.

There is one rule: code that has run must be the same instructions in the new version. Decorators,
defaults and annotations need no rule of their own, for they are instructions of the code around.
"""

import dis
import inspect
from collections import Counter
from collections.abc import Callable, Iterator
from types import CodeType
from typing import Any, NamedTuple

# Since Python 3.13 a class's body stores these, which follow its line and its methods' bodies.
_CLASS_NOTES = ("__firstlineno__", "__static_attributes__")
_LOAD_CONST, _STORE_NAME = dis.opmap["LOAD_CONST"], dis.opmap["STORE_NAME"]


class Unswappable(Exception):
    """The message says why the loaded code cannot be made into the new version."""


class HasRun(Unswappable):
    """A function was edited that ran at some time after the statement that defined it."""


class Swap(NamedTuple):
    old: CodeType
    new: CodeType
    # False if it has only moved to other lines.
    has_edit: bool


def reconcile(
    old: CodeType, new: CodeType, has_run: Callable[[CodeType], bool], swaps: list[Swap]
) -> CodeType:
    """Return the new version, made of the old one's code objects wherever those are the same.

    The others are added to `swaps`. Module-level code is taken to have run.
    """
    if old == new:
        return old
    if _does_the_same(old, new):
        first = len(swaps)
        pairs = zip(old.co_consts, new.co_consts, strict=True)
        constants = [
            reconcile(a, b, has_run, swaps) if type(a) is CodeType else b for a, b in pairs
        ]
        new = new.replace(co_consts=tuple(constants))
        swaps.append(Swap(old, new, any(it.has_edit for it in swaps[first:])))
    elif old.co_name == "<module>":
        raise Unswappable("a top-level statement has changed")
    elif not old.co_flags & inspect.CO_OPTIMIZED and has_run(old):
        raise Unswappable(f"the class {old.co_qualname} has changed")
    elif has_run(old):
        raise HasRun(f"{old.co_qualname}() ran as the application started")
    elif _outside(old) != _outside(new):
        raise Unswappable(f"the signature, kind or docstring of {old.co_qualname}() has changed")
    else:
        swaps.append(Swap(old, new, has_edit=True))
    return new


def _outside(code: CodeType) -> tuple[object, ...]:
    """What can be known of a function without calling it."""
    count = code.co_argcount + code.co_kwonlyargcount
    count += bool(code.co_flags & inspect.CO_VARARGS) + bool(code.co_flags & inspect.CO_VARKEYWORDS)
    first = code.co_consts[0] if code.co_consts else None
    return (
        code.co_qualname, code.co_flags, code.co_argcount, code.co_posonlyargcount,
        code.co_varnames[:count], code.co_freevars, first if isinstance(first, str) else None,
    )  # fmt: skip


def _does_the_same(old: CodeType, new: CodeType) -> bool:
    """Apart from lines, and from what the functions and classes in it do."""
    return old.co_code == new.co_code and _bare(old) == _bare(new)


def _bare(code: CodeType) -> CodeType:
    # Comparing code objects tells 1 from 1.0 and True, which comparing their constants would not.
    constants = [(..., it.co_name) if type(it) is CodeType else it for it in code.co_consts]
    for index in _places_of_notes(code).values():
        constants[index] = ...
    return code.replace(co_consts=tuple(constants), co_firstlineno=1, co_linetable=b"")


def class_notes(code: CodeType) -> dict[str, Any]:
    return {name: code.co_consts[index] for name, index in _places_of_notes(code).items()}


def _places_of_notes(code: CodeType) -> dict[str, int]:
    """The index of each note's constant, unless the class has another use for that constant."""
    if _CLASS_NOTES[0] not in code.co_names:
        return {}
    uses: Counter[int] = Counter()
    places = {}
    loaded = None
    for operation, argument in _instructions(code):
        if operation == _STORE_NAME and loaded is not None:
            places[code.co_names[argument]] = loaded
        loaded = argument if operation == _LOAD_CONST else None
        if operation in dis.hasconst:
            uses[argument] += 1
    return {name: at for name, at in places.items() if name in _CLASS_NOTES and uses[at] == 1}


def _instructions(code: CodeType) -> Iterator[tuple[int, int]]:
    """dis would take longer than all the rest of a comparison."""
    raw, high = code.co_code, 0
    for operation, argument in zip(raw[::2], raw[1::2], strict=True):
        if operation == dis.EXTENDED_ARG:
            high = (high | argument) << 8
        elif operation:
            yield operation, high | argument
            high = 0

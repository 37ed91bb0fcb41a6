"""Comparing two versions of a module's code.

There is one rule: code that has run must be the same instructions in the new version. Decorators,
defaults and annotations need no rule of their own, for they are instructions of the code around.
"""

import bisect
import dis
import inspect
from collections import Counter
from collections.abc import Callable, Iterator
from types import CodeType
from typing import Any, NamedTuple

# Since Python 3.13 a class's body stores these, which follow its line and its methods' bodies.
_CLASS_NOTES = ("__firstlineno__", "__static_attributes__")
_LOAD_CONST, _STORE_NAME = dis.opmap["LOAD_CONST"], dis.opmap["STORE_NAME"]
_STORE_GLOBAL = dis.opmap["STORE_GLOBAL"]


class Unswappable(Exception):
    """The message says why the loaded code cannot be made into the new version."""


class HasRun(Unswappable):
    """A function was edited that ran at some time after the statement that defined it."""


class Swap(NamedTuple):
    old: CodeType
    new: CodeType
    # False if it has only moved to other lines.
    has_edit: bool
    # Whether the edit is in its own instructions, so that the code inside it was not compared.
    is_edited: bool = False


def reconcile(
    old: CodeType, new: CodeType, has_run: Callable[[CodeType], bool], swaps: list[Swap]
) -> CodeType:
    """Return the new version, made of the old one's code objects wherever those are the same.

    The others are added to `swaps`. Module-level code is taken to have run.
    """
    if old == new:
        return old
    if does_the_same(old, new):
        first = len(swaps)
        inner = (it for it in old.co_consts if type(it) is CodeType)
        constants = [
            reconcile(next(inner), it, has_run, swaps) if type(it) is CodeType else it
            for it in new.co_consts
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
        swaps.append(Swap(old, new, has_edit=True, is_edited=True))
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


def does_the_same(old: CodeType, new: CodeType) -> bool:
    """Apart from lines, and from what the functions and classes in it do."""
    if old.co_code == new.co_code and _bare(old) == _bare(new):
        return True
    # An edit to a body can change how the code around it is spelled. Reading that is slow.
    is_module = old.co_name == new.co_name == "<module>"
    if is_module and any(_STORE_GLOBAL in it.co_code[::2] for it in (old, new)):
        return _meaning(old) == _meaning(new)
    is_class = old.co_qualname == new.co_qualname and _notes(old) and _notes(new)
    return bool(is_class) and _meaning(old) == _meaning(new)


def _bare(code: CodeType) -> CodeType:
    # Comparing code objects tells 1 from 1.0 and True, which comparing their constants would not.
    constants = [(..., it.co_name) if type(it) is CodeType else it for it in code.co_consts]
    for index, is_shared in _notes(code).values():
        if not is_shared:
            constants[index] = ...
    return code.replace(co_consts=tuple(constants), co_firstlineno=1, co_linetable=b"")


def _meaning(code: CodeType) -> list[object]:
    """The instructions of a module or a class, whichever indexes and offsets they have."""
    bytecode = dis.Bytecode(code)
    instructions = [it for it in bytecode if it.opcode != dis.EXTENDED_ARG]
    offsets = [it.offset for it in instructions]
    meaning: list[object] = [
        ([bisect.bisect_left(offsets, at) for at in entry[:3]], entry[3:])
        for entry in bytecode.exception_entries  # type: ignore[attr-defined]
    ]
    meaning.append([it.co_name for it in code.co_consts if type(it) is CodeType])
    for it in instructions:
        name, value = it.opname, it.argrepr or it.arg
        if it.opcode in dis.hasjrel:
            value = bisect.bisect_left(offsets, it.argval)
        elif type(it.argval) is CodeType:
            value = it.argval.co_name
        elif name == "STORE_NAME" and value in _CLASS_NOTES:
            meaning.pop()
        # `global` in a function has the module itself use these for that name, to the same effect.
        meaning.append(
            (name.replace("_GLOBAL", "_NAME") if code.co_name == "<module>" else name, value)
        )
    return meaning


def class_notes(code: CodeType) -> dict[str, Any]:
    return {name: code.co_consts[index] for name, (index, _) in _notes(code).items()}


def _notes(code: CodeType) -> dict[str, tuple[int, bool]]:
    """The index of each note's constant, and whether the class has another use for that."""
    if _CLASS_NOTES[0] not in code.co_names or code.co_flags & inspect.CO_OPTIMIZED:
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
    return {name: (at, uses[at] > 1) for name, at in places.items() if name in _CLASS_NOTES}


def _instructions(code: CodeType) -> Iterator[tuple[int, int]]:
    """dis would take longer than all the rest of a comparison."""
    raw, high = code.co_code, 0
    for operation, argument in zip(raw[::2], raw[1::2], strict=True):
        if operation == dis.EXTENDED_ARG:
            high = (high | argument) << 8
        elif operation:
            yield operation, high | argument
            high = 0

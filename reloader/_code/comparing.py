"""Comparing two versions of a module's code.

Code that has run must be equal in the new version, apart from its line numbers and the code nested
in it. Decorators, defaults and annotations need no rule of their own: they are code too.

A module or a class can compile differently although only a function in it was edited or moved. For
example, a class stores its own line number. Then its syntax tree decides, never its bytecode.
"""

import inspect
from collections.abc import Callable
from types import CellType, CodeType, FunctionType
from typing import NamedTuple

from .outlines import SourceOutline


class Unswappable(Exception):
    """The message says why the loaded code cannot be made into the new version."""


class HasRun(Unswappable):
    """A function was edited that ran at some time after the statement that defined it."""

    def __init__(self, code: CodeType) -> None:
        reason = f"{code.co_qualname}() was called as the application started"
        if code.co_name == "__annotate__":  # from Python 3.14 on, annotations are such a function
            reason = "a type annotation has changed"
        super().__init__(reason)
        self.code = code


class Swap(NamedTuple):
    """A loaded code object, and the one that is to replace it."""

    old: CodeType
    new: CodeType
    # False if it has only moved to other lines.
    has_edit: bool
    # Whether the edit is in its own instructions, so that the code inside it was not compared.
    is_edited: bool = False


class Comparison:
    """Collects the `swaps` that turn the old version of a file into the new one."""

    def __init__(
        self, old: SourceOutline, new: SourceOutline, has_run: Callable[[CodeType], bool]
    ) -> None:
        self.swaps: list[Swap] = []
        self._old, self._new, self._has_run = old, new, has_run

    def reconcile(self, old: CodeType, new: CodeType) -> CodeType:
        """Return the new version, made of the old one's code objects wherever those are equal.

        Raises Unswappable if code that has run differs. Module-level code is taken to have run.
        """
        if old == new:
            return old
        if has_same_instructions(old, new) or self._has_same_statements(old, new):
            first = len(self.swaps)
            inner = iter(_inner_code(old))
            constants = [
                self.reconcile(next(inner), it) if type(it) is CodeType else it
                for it in new.co_consts
            ]
            new = new.replace(co_consts=tuple(constants))
            self.swaps.append(Swap(old, new, any(it.has_edit for it in self.swaps[first:])))
        elif old.co_name == "<module>":
            raise Unswappable("a top-level statement has changed")
        elif not is_function(old) and self._has_run(old):
            raise Unswappable(f"the class {old.co_qualname} has changed")
        elif self._has_run(old):
            raise HasRun(old)
        elif _interface(old) != _interface(new):
            name = old.co_qualname
            raise Unswappable(f"the signature, kind or docstring of {name}() has changed")
        else:
            self.swaps.append(Swap(old, new, has_edit=True, is_edited=True))
        return new

    def _has_same_statements(self, old: CodeType, new: CodeType) -> bool:
        # The names must agree too, for an import hook may add statements that the text lacks.
        return (
            not is_function(old)
            and _names(old) == _names(new)
            and self._old.has_same_scope(old, self._new, new)
        )


def is_function(code: CodeType) -> bool:
    """False for the code of a module or of a class's body."""
    return bool(code.co_flags & inspect.CO_OPTIMIZED)


def has_same_instructions(old: CodeType, new: CodeType) -> bool:
    """Whether two code objects are equal, apart from their lines and the code nested in them."""
    return old.co_code == new.co_code and _bare(old) == _bare(new)


def _bare(code: CodeType) -> CodeType:
    """Return a copy of the code without its line numbers and its nested code."""
    # Comparing code objects tells 1 from 1.0 and True, which comparing their constants would not.
    constants = [(..., it.co_name) if type(it) is CodeType else it for it in code.co_consts]
    return code.replace(co_consts=tuple(constants), co_firstlineno=1, co_linetable=b"")


def _inner_code(code: CodeType) -> list[CodeType]:
    return [it for it in code.co_consts if type(it) is CodeType]


def _names(code: CodeType) -> tuple[object, ...]:
    inner = [it.co_name for it in _inner_code(code)]
    return code.co_qualname, code.co_flags, code.co_names, code.co_freevars, code.co_cellvars, inner


def _interface(code: CodeType) -> tuple[object, ...]:
    """Return what can be known of a function without calling it."""
    count = code.co_argcount + code.co_kwonlyargcount
    count += bool(code.co_flags & inspect.CO_VARARGS) + bool(code.co_flags & inspect.CO_VARKEYWORDS)
    # Each version of Python has its own way to mark the docstring, which a function knows.
    function = FunctionType(code, {}, closure=tuple(CellType() for _ in code.co_freevars))
    return (
        code.co_qualname, code.co_flags, code.co_argcount, code.co_posonlyargcount,
        code.co_varnames[:count], code.co_freevars, function.__doc__,
    )  # fmt: skip

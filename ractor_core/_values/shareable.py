"""What ractors may share: whatever cannot change, so that a copy is as good as the original."""

from __future__ import annotations

import enum
import functools
import logging
import numbers
import sys
from collections.abc import Iterable, Iterator
from types import BuiltinMethodType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any, Self

from .. import _cpython
from .._errors import IsolationError
from . import importable
from .introspection import attributes, is_ordinary, name_of, parts
from .numpy_and_pydantic import is_frozen_array, is_frozen_model, parts_of_model

_SIMPLE = frozenset(
    {
        *(type(None), bool, int, float, complex, str, bytes, range, object, CodeType),
        *(type(...), type(NotImplemented), type(str.join), type(str.__add__)),
    }
)
_FROZEN_CONTAINERS = (tuple, frozenset, *_cpython.FROZENDICT)
# By name, so that asking imports nothing. Subclasses are judged like any other class.
_IMMUTABLE_MODULES = frozenset({"typing", "datetime", "pathlib", "ipaddress", "zoneinfo"})
_IMMUTABLE_CLASSES = frozenset(
    {
        *("re.Pattern", "uuid.UUID", "decimal.Decimal", "fractions.Fraction", "_struct.Struct"),
        *("types.GenericAlias", "types.UnionType", "__future__._Feature"),
        *("operator.itemgetter", "operator.attrgetter"),
    }
)


class Shareable:
    """The base class of handles, such as ports and locks, whose copies all mean the same thing."""

    __slots__ = ()

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, memo: object) -> Self:
        return self


def is_shareable(thing: object) -> bool:
    """Whether neither it nor anything that it refers to can be changed."""
    return why_unshareable(thing) is None


def is_atom(thing: object) -> bool:
    """Whether the object is shareable and has no parts that need checking."""
    kind = type(thing)
    if kind in _SIMPLE or issubclass(kind, Shareable | enum.Enum | ModuleType):
        return True
    module = str(kind.__module__)
    if module.partition(".")[0] in _IMMUTABLE_MODULES and not issubclass(kind, type | tuple):
        return True
    if f"{module}.{kind.__name__}" in _IMMUTABLE_CLASSES:
        return True
    if issubclass(kind, numbers.Number | str | bytes):
        return not hasattr(thing, "__dict__") and not attributes(thing)
    # These travel by name: the receiver uses its own, as it does with a module.
    if issubclass(kind, logging.Logger) or thing is sys.stdout or thing is sys.stderr:
        return True
    if module.startswith("numpy") and kind.__name__.endswith(("ufunc", "DType", "bool")):
        return True
    return is_frozen_array(thing) or (callable(thing) and importable.goes_by_name(thing))


def is_frozen(thing: object) -> bool:
    """Whether it cannot be changed itself, whatever goes for its parts."""
    kind = type(thing)
    if "_ractor_frozen_" in vars(kind) or kind is slice or is_frozen_model(kind):
        return True
    if issubclass(kind, _FROZEN_CONTAINERS):
        return not kind.__dictoffset__
    settings = getattr(kind, "__dataclass_params__", None)
    return bool(settings and settings.frozen and is_ordinary(kind))


def is_code(thing: object) -> bool:
    kinds = type | FunctionType | MethodType | BuiltinMethodType | importable.CachedFunction
    return issubclass(type(thing), kinds)


def why_unshareable(
    root: object, strict: bool = False, exempt: Iterable[object] = ()
) -> str | None:
    """Return the reason why `root` is not shareable, or None if it is.

    Classes count as shareable, as in Ruby. With `strict`, classes that are pickled by value are
    checked too.
    """
    pending: list[tuple[Any, str]] = [(root, "")]  # Each with how some code comes by it.
    seen: dict[int, object] = {id(thing): thing for thing in exempt}
    holders: list[Any] = []  # Only those of their attributes count that some code names.
    names_used: set[str] = set()
    while pending:
        while pending:
            thing, use = pending.pop()
            if id(thing) in seen:
                continue
            seen[id(thing)] = thing
            kind = type(thing)
            if is_atom(thing):
                continue
            if kind is FunctionType:
                pending.extend(_used_by(thing))
                holders.append(thing)
                names_used.update(
                    *(code.co_names for code in importable.nested_code(thing.__code__))
                )
            elif not issubclass(kind, type):
                if (inside := _inside(thing)) is None:
                    return f"{use}a {name_of(kind)} is not shareable"
                pending.extend((part, use) for part in inside)
            elif strict:
                holders.append(thing)
                pending.extend((each, use) for each in _methods_and_bases(thing))
        pending = [
            each for each in _named_attributes(holders, names_used) if id(each[0]) not in seen
        ]
    return None


def _inside(thing: Any) -> list[object] | None:
    """Return the parts that must be shareable too, or None if the object itself can change."""
    kind = type(thing)
    if kind is importable.CachedFunction:
        return [thing.__wrapped__, *_own_attributes(thing).values()]
    if kind in (MethodType, BuiltinMethodType):
        exported = importable.exporting_module(thing)
        return [] if exported else [thing.__self__, getattr(thing, "__func__", None)]
    if kind is functools.partial:
        return [thing.func, *thing.args, *thing.keywords.values(), *_own_attributes(thing).values()]
    if is_frozen_model(kind):
        return [kind, *parts_of_model(thing)]
    return [kind, *(part for _, _, part in parts(thing))] if is_frozen(thing) else None


def check_isolated(function: Any, exempt: Iterable[object] = ()) -> None:
    """Refuse a function that would seem to share a variable with its creator, and get a copy."""
    # What a partial, a bound method or a callable object carries is copied, like arguments.
    while isinstance(function, functools.partial):
        function = function.func
    if isinstance(function, MethodType):
        function = function.__func__
    elif not is_code(function) or isinstance(function, BuiltinMethodType):
        function = type(function)
    if reason := why_unshareable(function, strict=True, exempt=exempt):
        raise IsolationError(
            f"{reason}: pass it as an argument, or freeze it with make_shareable()"
        )


def _used_by(function: FunctionType) -> Iterator[tuple[object, str]]:
    code, user = function.__code__, f"{function.__qualname__}()"
    wrapped = getattr(function, "__wrapped__", None)
    at_home = importable.home_module(function) is not None
    if (
        at_home
        and getattr(wrapped, "__globals__", function.__globals__) is not function.__globals__
    ):
        yield wrapped, f"{user} wraps something, and "
        return  # The rest is a library decorator's own state.
    if _cpython.is_written_by_dataclasses(code):
        return
    for name, value in _own_attributes(function).items():
        yield value, f"{user} has the attribute {name!r}, and "
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        try:
            yield cell.cell_contents, f"{user} captures the variable {name!r}, and "
        except ValueError:  # Not assigned yet.
            continue
    if not at_home:
        importable.resolve_lazy_imports(function)
        for name in sorted(importable.global_names(code) & function.__globals__.keys()):
            if name not in ("__builtins__", "__annotations__"):
                yield function.__globals__[name], f"{user} uses the global {name!r}, and "


def _methods_and_bases(cls: Any) -> Iterator[object]:
    yield from cls.__bases__
    for name, member in vars(cls).items():
        if name in _cpython.ANNOTATE_FUNCTIONS:
            continue
        if isinstance(member, property):
            functions = [member.fget, member.fset, member.fdel]
        else:
            functions = [
                member.__func__ if isinstance(member, staticmethod | classmethod) else member
            ]
        for function in functions:
            if isinstance(function, FunctionType) and function.__module__ == cls.__module__:
                yield function


def _own_attributes(holder: object) -> dict[str, object]:
    """Return the attributes of a class or a function, except `_such_` as libraries add."""
    return {
        name: value
        for name, value in vars(holder).items()
        if not (name.startswith("_") and name.endswith("_"))
    }


def _named_attributes(holders: list[Any], names: set[str]) -> Iterator[tuple[object, str]]:
    for holder in holders:
        what = "class attribute" if isinstance(holder, type) else "attribute"
        for name, value in _own_attributes(holder).items():
            if name in names and not hasattr(type(value), "__get__"):
                yield value, f"the {what} {holder.__qualname__}.{name} is used, and "

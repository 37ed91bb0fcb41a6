"""Giving loaded functions the bodies that their files have now.

A code object is replaced only if its reference count shows that we have found all who hold it.
So a frame or a generator that is inside it, or a copy of its function, cannot go unnoticed.
"""

import contextlib
import functools
import gc
import linecache
import sys
import weakref
from collections import defaultdict
from collections.abc import Container, Iterator
from dataclasses import dataclass, field
from types import CodeType, FunctionType
from typing import Any

from .._files.stamps import FileSeen
from .._tapping import Quiet, identity, places_of
from .comparing import HasRun, Swap, Unswappable, class_notes, does_the_same, reconcile
from .importing import Importer, Source
from .running import Usage, nested_code

_Cached = functools._lru_cache_wrapper


class StepDiffers(Unswappable):
    """This step, which has started, is itself no longer the same."""

    def __init__(self, reason: str, step: int) -> None:
        super().__init__(reason)
        self.step = step


class StillHeld(Unswappable):
    pass


@dataclass
class Renewal:
    """All that it takes to bring one run of a file up to date. Nothing is changed yet."""

    source: Source
    seen: FileSeen
    steps: list[CodeType]
    swaps: list[Swap] = field(default_factory=list)
    # For each swap, how many hold its old code that are not functions of the module.
    unexplained: list[int] = field(default_factory=list)


class Bodies:
    def __init__(self, importer: Importer) -> None:
        self._sources = importer.sources
        self._functions: defaultdict[int, weakref.WeakSet[FunctionType]] = defaultdict(
            weakref.WeakSet
        )
        self._caches: weakref.WeakSet[Any] = weakref.WeakSet()
        # Earlier versions of a code object that something still held when it was moved.
        self._predecessors: dict[int, list[weakref.ref[CodeType]]] = {}
        self.usage = Usage(self._all_code)

    def _all_code(self) -> Iterator[CodeType]:
        for sources in list(self._sources.values()):
            for source in sources:
                for step in source.steps:
                    yield from nested_code(step)

    def index(self) -> None:
        """Find the project's functions. Call it before each gc.freeze(), which hides them."""
        things = gc.get_objects()  # No closure may use it: it would hold its own cell, and stay.
        self._caches.update(map(things.__getitem__, places_of(_Cached, things)))
        for function in map(things.__getitem__, places_of(FunctionType, things)):
            if function.__globals__.get("__file__") in self._sources:
                self._functions[identity(function.__globals__)].add(function)

    def compare(
        self, source: Source, seen: FileSeen, old: list[CodeType], new: list[CodeType]
    ) -> Renewal:
        """`old` are the steps that have started. Raises Unswappable, unless only bodies that have
        not run differ in those, and all who hold such a body can be given the new one."""
        with Quiet():
            holders = _holders(old)
            functions = self._functions_by_code(source)
            for code in holders.keys() & functions.keys():
                holders[code] -= len(functions[code])
            renewal = Renewal(source, seen, list(new))
            for index, step in enumerate(old):
                if index >= len(new):
                    raise StepDiffers("a top-level statement has been removed", index)
                renewal.steps[index] = self._reconcile(step, new[index], index, renewal.swaps)
            renewal.unexplained = [holders.get(identity(it.old), 0) for it in renewal.swaps]
            for swap in renewal.swaps:
                if swap.has_edit:
                    self._check_edit(swap, holders, functions)
        return renewal

    def _reconcile(self, old: CodeType, new: CodeType, index: int, swaps: list[Swap]) -> CodeType:
        try:
            return reconcile(old, new, self.usage.has_run, swaps)
        except HasRun:
            raise
        except Unswappable as error:
            raise StepDiffers(str(error), index) from None

    def _check_edit(self, swap: Swap, holders: dict[int, int], live: Container[int]) -> None:
        code = swap.old
        if code in self.usage.inspected:
            raise Unswappable(
                f"the code of {code.co_qualname}() was read as the application started"
            )
        for each in nested_code(code) if swap.is_edited else [code]:
            earlier = self._predecessors.get(identity(each), ())
            if holders.get(identity(each)) or any(it() for it in earlier):
                raise StillHeld(f"a task or generator is inside {each.co_qualname}()")
            # The code inside an edited function is not swapped, but requests may have kept it.
            is_left = each is not code and identity(each) in live
            if is_left and not any(does_the_same(each, it) for it in nested_code(swap.new)):
                raise StillHeld(f"{each.co_qualname}() has been kept somewhere")

    def check_lines(self, renewal: Renewal) -> None:
        """Raises Unswappable if anything could go on showing a line number of the old version."""
        for swap, holders in zip(renewal.swaps, renewal.unexplained, strict=True):
            if holders or swap.old in self.usage.inspected:
                raise Unswappable(f"{swap.old.co_qualname}() is in use, and has moved")
        if any(list(old.co_lines()) != list(new.co_lines()) for old, new, *_ in renewal.swaps):
            for step in renewal.source.steps[: renewal.source.started]:
                for code in nested_code(step):
                    if {"f_lineno", "lineno"} & set(code.co_names) and self.usage.has_run(code):
                        raise Unswappable("its import asked for a line number")

    def apply(self, renewal: Renewal) -> None:
        source = renewal.source
        with Quiet():
            functions = self._functions_by_code(source)
            for old, new, *_ in renewal.swaps:
                for function in functions.get(identity(old), ()):
                    function.__code__ = new
                self.usage.carry_over(old, new)
                earlier = [it for it in self._predecessors.pop(identity(old), ()) if it()]
                self._predecessors[identity(new)] = [*earlier, weakref.ref(old)]
                _renew_class(source.namespace, old, new)
        source.seen = renewal.seen
        linecache.cache.pop(source.loader.path, None)

    def clear_caches(self, renewal: Renewal) -> None:
        """What functools.cache has of an edited function would hide the edit."""
        edited = {identity(it.new) for it in renewal.swaps if it.has_edit}
        with Quiet():
            for cache in list(self._caches):
                function = vars(cache).get("__wrapped__")
                while type(function) is FunctionType and identity(function.__code__) not in edited:
                    function = vars(function).get("__wrapped__")
                if type(function) is FunctionType:
                    cache.cache_clear()

    def _functions_by_code(self, source: Source) -> dict[int, list[FunctionType]]:
        found = defaultdict(list)
        for function in self._functions.get(identity(source.namespace), ()):
            found[identity(function.__code__)].append(function)
        return found


def _holders(steps: list[CodeType]) -> dict[int, int]:
    """For each code object inside these, its references other than that of the code around it."""
    counts = {}
    pending = [step.co_consts for step in steps]
    while pending:
        constants = pending.pop()
        for index in range(len(constants)):  # a name for the code would be one more reference
            if type(constants[index]) is CodeType:
                counts[identity(constants[index])] = sys.getrefcount(constants[index]) - 2
                pending.append(constants[index].co_consts)
    return counts


def _renew_class(namespace: dict[str, Any], old: CodeType, new: CodeType) -> None:
    if notes := class_notes(new):
        found: Any = None
        for name in new.co_qualname.split("."):
            found = (namespace if found is None else vars(found)).get(name)
            if not issubclass(type(found), type):
                return
        if vars(found).get("__firstlineno__") == old.co_firstlineno:
            for name, value in notes.items():
                with contextlib.suppress(TypeError):  # its metaclass is written in C
                    type.__setattr__(found, name, value)

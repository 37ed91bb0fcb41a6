"""Giving loaded functions the bodies that their files have now.

A code object is replaced only if its reference count shows that we have found all who hold it.
So a frame or a generator that is inside it, or a copy of its function, cannot go unnoticed.
"""

import gc
import itertools
import linecache
import weakref
from collections import defaultdict
from collections.abc import Container, Iterator
from dataclasses import dataclass, field
from types import CodeType, FunctionType

from .._cpython import IS_TESTED, LruCache, class_first_line, reference_counts, update_class
from .._files.caching import cached_functions
from .._files.states import FileSeen, content_of
from .._hooks import Unobserved, identity
from .comparing import Comparison, HasRun, Swap, Unswappable, has_same_instructions, is_function
from .importing import Importer, Source
from .outlines import SourceOutline
from .running import Usage, nested_code

_module_name = type.__dict__["__module__"].__get__


class StepDiffers(Unswappable):
    """A top-level statement that has already started differs in the new version."""

    def __init__(self, reason: str, step: int) -> None:
        super().__init__(reason)
        self.step = step


class StillHeld(Unswappable):
    """A frame, a generator or an unknown object still refers to the old code."""


@dataclass
class SwapPlan:
    """The swaps that would bring one loaded module up to date. `BodySwapper.apply` makes them."""

    source: Source
    seen: FileSeen
    text: bytes | None
    steps: list[CodeType]
    swaps: list[Swap]
    # For each swap, how many hold its old code that are not functions of the module.
    unexplained: list[int] = field(default_factory=list)


class BodySwapper:
    """Finds the project's functions, and replaces their code objects with edited ones."""

    def __init__(self, importer: Importer) -> None:
        importer.keeps_text = True
        self._sources = importer.sources
        self._functions: defaultdict[int, weakref.WeakSet[FunctionType]] = defaultdict(
            weakref.WeakSet
        )
        # By module name and identity. A metaclass may not let its classes be hashed.
        self._classes: defaultdict[str, weakref.WeakValueDictionary[int, type]] = defaultdict(
            weakref.WeakValueDictionary
        )
        # Earlier versions of a code object that something still held when it was moved.
        self._predecessors: dict[int, list[weakref.ref[CodeType]]] = {}
        self.usage = Usage(self._all_code)

    def _all_code(self) -> Iterator[CodeType]:
        for sources in list(self._sources.values()):
            for source in sources:
                for step in source.steps:
                    yield from nested_code(step)

    def index(self) -> None:
        """Find the project's functions and classes. Call it before gc.freeze() hides them."""
        things = gc.get_objects()  # No closure may use it: it would hold its own cell, and stay.
        # A pass through so many objects is slow, so there is only one, and it runs no Python code.
        kinds = itertools.repeat((FunctionType, LruCache, type))
        is_wanted = map(issubclass, map(type, things), kinds)
        names = {source.name for sources in self._sources.values() for source in sources}
        for thing in itertools.compress(things, is_wanted):
            if type(thing) is FunctionType:
                if thing.__globals__.get("__file__") in self._sources:
                    self._functions[identity(thing.__globals__)].add(thing)
            elif type(thing) is LruCache:
                cached_functions.wrappers.add(thing)
            elif class_first_line(thing) and str(home := _module_name(thing)) in names:
                self._classes[home][identity(thing)] = thing

    def has_indexed(self, source: Source) -> bool:
        return identity(source.namespace) in self._functions

    def compare(
        self, source: Source, seen: FileSeen, old: list[CodeType], new: list[CodeType]
    ) -> SwapPlan:
        """Return the plan that turns the `old` steps, which have started, into the `new` ones.

        Raises Unswappable unless they differ only in bodies that have not run, and every holder of
        such a body can be given the new one.
        """
        with Unobserved():
            # A lazy import keeps its module's first code, only to show where the statement is.
            holders = _holders([*old, *(it for step in old for it in self._versions_before(step))])
            functions = self._functions_by_code(source)
            for code in holders.keys() & functions.keys():
                holders[code] -= len(functions[code])
            text = content_of(seen)
            outlines = SourceOutline(source.text, source.steps), SourceOutline(text, new)
            comparison = Comparison(*outlines, self.usage.has_run)
            plan = SwapPlan(source, seen, text, list(new), comparison.swaps)
            for index, step in enumerate(old):
                if index >= len(new):
                    raise StepDiffers("a top-level statement has been removed", index)
                plan.steps[index] = self._reconcile(comparison, step, new[index], index)
            plan.unexplained = [holders.get(identity(it.old), 0) for it in plan.swaps]
            for swap in plan.swaps:
                if swap.has_edit and swap.old.co_name != "<module>":
                    self._check_edit(swap, holders, functions)
        return plan

    def _reconcile(
        self, comparison: Comparison, old: CodeType, new: CodeType, index: int
    ) -> CodeType:
        if not IS_TESTED and old != new:
            raise StepDiffers("function bodies are not swapped on this Python", index)
        try:
            return comparison.reconcile(old, new)
        except HasRun:
            raise
        except Unswappable as error:
            raise StepDiffers(str(error), index) from None

    def _versions_before(self, code: CodeType) -> Iterator[CodeType]:
        return filter(None, (it() for it in self._predecessors.get(identity(code), ())))

    def _check_edit(self, swap: Swap, holders: dict[int, int], live: Container[int]) -> None:
        code = swap.old
        if code in self.usage.inspected:
            raise Unswappable(
                f"the code of {code.co_qualname}() was read as the application started"
            )
        for each in nested_code(code) if swap.is_edited else [code]:
            earlier = map(identity, self._versions_before(each))
            if holders.get(identity(each)) or any(holders.get(it, 1) for it in earlier):
                raise StillHeld(f"a task or generator is inside {each.co_qualname}()")
            # The code inside an edited function is not swapped, but requests may have kept it.
            is_left = each is not code and identity(each) in live
            if is_left and not any(has_same_instructions(each, it) for it in nested_code(swap.new)):
                raise StillHeld(f"{each.co_qualname}() has been kept somewhere")

    def check_lines(self, plan: SwapPlan) -> None:
        """Raises Unswappable if anything could go on showing a line number of the old version."""
        for swap, holders in zip(plan.swaps, plan.unexplained, strict=True):
            if holders or swap.old in self.usage.inspected:
                raise Unswappable(f"{swap.old.co_qualname}() is in use, and has moved")
        if any(list(old.co_lines()) != list(new.co_lines()) for old, new, *_ in plan.swaps):
            for step in plan.source.steps[: plan.source.started]:
                for code in nested_code(step):
                    if {"f_lineno", "lineno"} & set(code.co_names) and self.usage.has_run(code):
                        raise Unswappable("its import asked for a line number")

    def apply(self, plan: SwapPlan) -> None:
        source = plan.source
        with Unobserved():
            functions = self._functions_by_code(source)
            for old, new, *_ in plan.swaps:
                for function in functions.get(identity(old), ()):
                    function.__code__ = new
                self.usage.carry_over(old, new)
                earlier = [it for it in self._predecessors.pop(identity(old), ()) if it()]
                self._predecessors[identity(new)] = [*earlier, weakref.ref(old)]
            self._update_classes(plan)
        source.seen, source.text = plan.seen, plan.text
        linecache.cache.pop(source.loader.path, None)

    def _update_classes(self, plan: SwapPlan) -> None:
        # No two class statements begin on one line.
        swaps = {
            it.old.co_firstlineno: it
            for it in plan.swaps
            if not is_function(it.old) and it.old.co_name != "<module>"
        }
        for cls in list(self._classes[plan.source.name].values()):
            if swap := swaps.get(class_first_line(cls) or 0):
                update_class(cls, swap.old, swap.new)

    def _functions_by_code(self, source: Source) -> dict[int, list[FunctionType]]:
        found = defaultdict(list)
        for function in self._functions.get(identity(source.namespace), ()):
            found[identity(function.__code__)].append(function)
        return found


def _holders(steps: list[CodeType]) -> dict[int, int]:
    """Count the references to each code object in these steps, apart from its enclosing code's."""
    counts: dict[int, int] = {}
    pending = [step.co_consts for step in steps]
    while pending:
        constants = pending.pop()
        # No variable names a code object, for that would be one more reference.
        for index, count in enumerate(reference_counts(constants)):
            if type(constants[index]) is not CodeType:
                continue
            if (key := identity(constants[index])) in counts:  # two versions have it in common
                counts[key] -= 1
            else:
                counts[key] = count
                pending.append(constants[index].co_consts)
    return counts

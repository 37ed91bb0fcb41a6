"""Patching edits into modules that are in service, and leaving all their state as it is.

Besides bodies, a save may add imports and undecorated functions. Those are taken out of the new
version, which must then compare as it would for a checkpoint, and are run by themselves.
"""

import ast
import builtins
import contextlib
import copy
import gc
import warnings
import weakref
from collections.abc import Callable
from dataclasses import dataclass, field
from types import CodeType, FunctionType

from .._files.states import FileSeen, see_file
from .comparing import Unswappable
from .compiling import compile_statements, compile_tree, future_flags, parse
from .importing import Importer, Source
from .stale_caches import StaleCaches
from .swapping import BodySwapper, StepDiffers, StillHeld, SwapPlan

# A context manager that attributes whatever happens inside it to the named module.
Running = Callable[[str], contextlib.AbstractContextManager[object]]


@dataclass(eq=False)
class ModulePatch:
    """The changes that bring one loaded module up to date: swapped bodies and added statements."""

    source: Source
    plans: list[SwapPlan]
    # The imports and functions added since the module was loaded, by the name that each binds.
    additions: dict[str, CodeType] = field(default_factory=dict)
    to_run: list[str] = field(default_factory=list)


class Patcher:
    """Prepares and applies patches to loaded modules, for --keep-state."""

    def __init__(self, importer: Importer, bodies: BodySwapper) -> None:
        self._sources = importer.sources
        self._bodies = bodies
        self._stale_caches = StaleCaches(importer)
        self._added: weakref.WeakKeyDictionary[Source, dict[str, CodeType]] = (
            weakref.WeakKeyDictionary()
        )

    def prepare(self, source: Source) -> ModulePatch:
        """Return the patch for a module without applying it. Raises Unswappable or SyntaxError."""
        try:
            patch = self._prepare(source)
            is_explained = not any(any(it.unexplained) for it in patch.plans)
            if is_explained and self._bodies.has_indexed(source):
                return patch
            del patch
        except StillHeld:
            pass
        # Requests have made functions since the last look, or have left frames in cycles.
        gc.collect()
        self._bodies.index()
        return self._prepare(source)

    def _prepare(self, source: Source) -> ModulePatch:
        seen = see_file(source.seen.path)
        try:
            if source.is_running or not source.steps:
                raise Unswappable("its import has not come to an end")
            if not self._added.get(source) and (steps := source.compile()) is not None:
                try:
                    return ModulePatch(source, [self._compare(source, seen, steps)])
                except StepDiffers:
                    pass
            return self._prepare_with_additions(source, seen)
        except (OSError, ImportError):
            raise Unswappable("it is gone") from None

    def _compare(self, source: Source, seen: FileSeen, steps: list[CodeType]) -> SwapPlan:
        if len(steps) != len(source.steps):
            raise StepDiffers("a top-level statement has changed", 0)
        return self._bodies.compare(source, seen, source.steps, steps)

    def _prepare_with_additions(self, source: Source, seen: FileSeen) -> ModulePatch:
        path, earlier = source.loader.path, self._added.get(source, {})
        statements = parse(path).body
        first_names = {name for step in source.steps for name in step.co_names}
        kept, added = _split(statements, first_names, set(source.namespace) - set(earlier))
        with warnings.catch_warnings(action="ignore"):
            steps = (
                compile_statements(kept, path) if source.is_stepped else [compile_tree(kept, path)]
            )
        patch = ModulePatch(source, [self._compare(source, seen, steps)])
        for name, statement in added.items():
            code = compile_tree([statement], path, future_flags(statements))
            try:
                if name not in earlier:
                    raise StepDiffers("it is new", 0)
                patch.plans.append(self._bodies.compare(source, seen, [earlier[name]], [code]))
                code = patch.plans[-1].steps[0]
            except StepDiffers:
                patch.to_run.append(name)
            patch.additions[name] = code
        self._check_additions(patch, first_names)
        return patch

    def _check_additions(self, patch: ModulePatch, first_names: set[str]) -> None:
        """Raise Unswappable if the added names could make the result differ from a cold start.

        That is so if the import would have seen a new name, or if another module has imported an
        earlier addition that is now changed or removed.
        """
        source, earlier = patch.source, self._added.get(patch.source, {})
        if shadowed := set(patch.to_run) & first_names & vars(builtins).keys():
            raise Unswappable(f"the import has used the built-in {min(shadowed)}")
        others = [it for runs in self._sources.values() for it in runs if it is not source]
        leaf = source.name.rpartition(".")[2]
        for step in (step for it in others for step in it.steps) if patch.to_run else ():
            is_named = any(name.rpartition(".")[2] in (leaf, "") for name in step.co_names)
            if is_named and ("*",) in step.co_consts:
                raise Unswappable("another module imports all of its names")
        for name in earlier.keys() - (patch.additions.keys() - set(patch.to_run)):
            going = source.namespace.get(name)
            is_own = type(going) is FunctionType and going.__globals__ is source.namespace
            if is_own and any(it is going for other in others for it in other.namespace.values()):
                raise Unswappable(f"another module has imported {name}")

    def run_additions(self, patches: list[ModulePatch], running: Running) -> None:
        """Run the added imports and function definitions.

        If one raises, the old code still works, because it uses none of the new names.
        """
        swaps = [swap for patch in patches for it in patch.plans for swap in it.swaps]
        edited = [swap.old for swap in swaps if swap.is_edited]
        pending = [(patch, name) for patch in patches for name in patch.to_run]
        while pending:  # one may need another, of whichever file
            errors = {}
            for patch, name in pending:
                try:
                    with running(patch.source.name):
                        exec(patch.additions[name], patch.source.namespace)
                    self._added.setdefault(patch.source, {})[name] = patch.additions[name]
                    patch.source.text = None  # until the swap, it is of neither version
                except (ImportError, NameError, AttributeError) as error:
                    errors[patch, name] = error
            if len(errors) == len(pending):
                raise errors.popitem()[1]
            pending = list(errors)
        if called := next(filter(self._bodies.usage.has_run, edited), None):
            raise Unswappable(f"an added import has called the old {called.co_qualname}()")

    def swap(self, patch: ModulePatch) -> None:
        """Apply a patch whose additions have run, and remove the names it no longer defines."""
        source = patch.source
        for plan in patch.plans:
            self._bodies.apply(plan)
        for name in self._added.get(source, {}).keys() - patch.additions.keys():
            source.namespace.pop(name, None)
        source.steps, self._added[source] = patch.plans[0].steps, patch.additions
        edited = [it.new for plan in patch.plans for it in plan.swaps if it.has_edit]
        self._stale_caches.clear(source, edited)


def _split(
    statements: list[ast.stmt], first_names: set[str], taken: set[str]
) -> tuple[list[ast.stmt], dict[str, ast.stmt]]:
    """Split statements into those of the loaded version, and those that bind a new name."""
    kept: list[ast.stmt] = []
    added: dict[str, ast.stmt] = {}
    for statement in statements:
        if isinstance(statement, ast.FunctionDef | ast.AsyncFunctionDef):
            if not statement.decorator_list and statement.name not in taken:
                added[statement.name] = statement
                continue
        elif isinstance(statement, ast.Import | ast.ImportFrom) and not _is_special(statement):
            old = []
            for alias in statement.names:
                name = alias.asname or alias.name
                # `import a.b` binds no new name if `a` is there, but is new all the same.
                if name in (first_names if "." in name else taken):
                    old.append(alias)
                else:
                    added[name] = _with_names(statement, [alias])
            if not old:
                continue
            statement = _with_names(statement, old)
        kept.append(statement)
    return kept, added


def _is_special(statement: ast.Import | ast.ImportFrom) -> bool:
    return statement.names[0].name == "*" or getattr(statement, "module", None) == "__future__"


def _with_names(statement: ast.Import | ast.ImportFrom, names: list[ast.alias]) -> ast.stmt:
    statement = copy.copy(statement)
    statement.names = names
    return statement

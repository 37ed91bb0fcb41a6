"""Getting a project file's code, whole or one top-level statement at a time."""

import __future__

import ast
import codecs
import contextlib
import importlib.machinery
import os
import sys
import threading
import warnings
import weakref
from collections.abc import Callable, Iterator
from types import CodeType

from .._cpython import HAS_LAZY_ANNOTATIONS, IS_TESTED, bootstrap_external
from .._files.observing import Use, note
from .._files.roots import Roots
from .._files.states import has_changed, is_clearly_newer, see_file
from .._hooks import Unobserved, here, part_of_importlib
from .._registry import MonkeyPatch

Loader = importlib.machinery.SourceFileLoader

_guarded: weakref.WeakSet[Roots] = weakref.WeakSet()


class _CompileState(threading.local):
    bypasses_bytecode = False


_here = _CompileState()


def first_line(code: CodeType) -> int:
    return next((line for _, _, line in code.co_lines() if line), 1)


def distrust_bytecode(roots: Roots) -> None:
    """Use a .pyc of a file under `roots` only if it is clearly newer than its source.

    Python accepts a .pyc if the source has the same size and the same time in whole seconds, and so
    misses a quick second save. This check lasts as long as `roots` lives.
    """
    _guarded.add(roots)
    _get_code_patch.open()
    weakref.finalize(roots, _get_code_patch.close)


@part_of_importlib
def _get_code(loader: Loader, name: str) -> CodeType | None:
    """Replace `SourceFileLoader.get_code`, adding the check of `distrust_bytecode`.

    Other import hooks' loaders end up here too, and may use their own names for .pyc files.
    """
    path = loader.path
    plain: Callable[[Loader, str], CodeType | None] = _get_code_patch.plain
    if _here.bypasses_bytecode:
        return loader.source_to_code(loader.get_data(path), path)
    if not _is_guarded(path):
        return plain(loader, name)
    if not here.is_unobserved:  # it is not for an import of ours
        with Unobserved():
            note(path, Use.READ, sys._getframe())
    source = None if _keeps_bytecode(path) else see_file(path)
    code = plain(loader, name)
    if source and has_changed(source):  # it was saved again while it compiled
        _keeps_bytecode(path, is_stale=True)
    return code


_get_code_patch = MonkeyPatch(Loader, "get_code", _get_code)


def _is_guarded(path: str) -> bool:
    whole = path if path.startswith(os.sep) else os.path.abspath(path)
    return any(whole in roots for roots in list(_guarded))


def _keeps_bytecode(path: str, is_stale: bool = False) -> bool:
    """Return whether the .pyc is clearly newer than its source, and delete it if it is not.

    Deleting it also keeps other processes from loading the stale code.
    """
    cached = bootstrap_external.cache_from_source(path)
    if not is_stale and is_clearly_newer(cached, path):
        return True
    with Unobserved(), contextlib.suppress(OSError):
        os.unlink(cached)
    return False


@contextlib.contextmanager
def outside_an_import(loader: Loader) -> Iterator[None]:
    """Keep an import hook's loader away from .pyc files while it compiles a module again.

    typeguard, for one, chooses its own name for them only while it runs the module. At any other
    time it would read plain code, and write its instrumented code where Python looks for plain.
    """
    _here.bypasses_bytecode = type(loader) is not Loader
    try:
        yield
    finally:
        _here.bypasses_bytecode = False


def compile_whole(loader: Loader, name: str) -> CodeType:
    with Unobserved():
        try:
            code = loader.get_code(name)
        except (SyntaxError, ValueError) as error:
            raise _explained(error, loader.path) from None
    if code is None:
        raise ImportError(f"cannot load module {name!r} when get_code() returns None")
    return code


def parse(path: str) -> ast.Module:
    if _is_guarded(path):
        _keeps_bytecode(path)
    with Unobserved(), open(path, "rb") as file:
        try:
            return ast.parse(file.read(), path)
        except (SyntaxError, ValueError) as error:
            raise _explained(error, path) from None


def _explained(error: Exception, path: str) -> SyntaxError:
    """Return a SyntaxError that names the file and, for UTF-16, the real cause."""
    with open(path, "rb") as file:
        if file.read(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
            return SyntaxError("the file is saved as UTF-16; save it as UTF-8", (path, 1, 1, ""))
    if not isinstance(error, SyntaxError):  # null bytes, before Python 3.11.4
        return SyntaxError(str(error), (path, 1, 1, ""))
    error.filename = error.filename or path
    return error.with_traceback(None)


def compile_tree(statements: list[ast.stmt], path: str, flags: int = 0) -> CodeType:
    code: CodeType = compile(ast.Module(statements, []), path, "exec", flags, dont_inherit=True)
    return code


def compile_in_steps(loader: Loader, name: str) -> list[CodeType] | None:
    """Compile a module into one code object, or "step", for each top-level statement.

    Returns None if running the steps one by one would differ from running the module.
    """
    if not IS_TESTED:
        return None
    try:
        tree = parse(loader.path)
        if type(loader) is not Loader:  # another import hook may rewrite it
            with warnings.catch_warnings(action="ignore"):
                if compile_whole(loader, name) != compile_tree(tree.body, loader.path):
                    return None
        return compile_statements(tree.body, loader.path)
    except RecursionError:  # generated code can nest deeper than a tree can
        return None


def compile_statements(statements: list[ast.stmt], path: str) -> list[CodeType]:
    head = statements[:1] if statements and _is_text(statements[0]) else []
    while len(head) < len(statements) and _is_future_import(statements[len(head)]):
        head.append(statements[len(head)])
    rest = statements[len(head) :]
    if any(_is_future_import(it) or isinstance(it, ast.Global) for it in rest):
        compile_tree(statements, path)  # for the errors that only the whole module has
    codes = [compile_tree(head, path)] if head else []
    flags = future_flags(head)
    # Any other text that stood alone would be taken for the docstring.
    groups = [[it] for it in rest if not _is_text(it)]
    if HAS_LAZY_ANNOTATIONS and not flags & __future__.annotations.compiler_flag:
        groups = _join_annotated(groups)
    return codes + [compile_tree(it, path, flags) for it in groups]


def _join_annotated(groups: list[list[ast.stmt]]) -> list[list[ast.stmt]]:
    """Make one step of all from the first annotated variable to the last.

    Each step would otherwise define the module's `__annotate__` anew, with only its own variables.
    """
    places = [index for index, group in enumerate(groups) if _annotates_a_global(group[0])]
    if not places:
        return groups
    first, end = places[0], places[-1] + 1
    return [*groups[:first], [it for group in groups[first:end] for it in group], *groups[end:]]


def _annotates_a_global(node: ast.AST) -> bool:
    if isinstance(node, ast.expr | ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
        return False
    is_annotation = isinstance(node, ast.AnnAssign)
    return is_annotation or any(map(_annotates_a_global, ast.iter_child_nodes(node)))


def future_flags(statements: list[ast.stmt]) -> int:
    flags = 0
    for statement in statements:
        if isinstance(statement, ast.ImportFrom) and _is_future_import(statement):
            for alias in statement.names:
                flags |= getattr(__future__, alias.name).compiler_flag
    return flags


def _is_text(statement: ast.stmt) -> bool:
    value = statement.value if isinstance(statement, ast.Expr) else None
    return isinstance(value, ast.Constant) and isinstance(value.value, str)


def _is_future_import(statement: ast.stmt) -> bool:
    return isinstance(statement, ast.ImportFrom) and statement.module == "__future__"

"""Getting a project file's code, whole or one top-level statement at a time."""

import __future__

import ast
import codecs
import contextlib
import dis
import functools
import importlib.machinery
import marshal
import os
import struct
import sys
import warnings
import weakref
from types import CodeType
from typing import Any

from .._files.observing import Use, note
from .._files.roots import Roots
from .._files.stamps import Signature, signature
from .._tapping import Quiet, here, part_of_importlib

Loader = importlib.machinery.SourceFileLoader

_external: Any = sys.modules["_frozen_importlib_external"]
_plain_get_code = Loader.get_code
# The path and the code of modules, by name.
Compiled = dict[str, tuple[str, CodeType]]
_guarded: weakref.WeakKeyDictionary[Roots, Compiled | None] = weakref.WeakKeyDictionary()
# Of a .pyc: the version of Python, flags, and its source's time and size.
_HEADER = struct.Struct("<4sIII")
_BINDING_OPERATIONS = bytes(
    dis.opmap[name]
    for name in (
        "CACHE", "NOP", "RESUME", "EXTENDED_ARG", "POP_TOP", "SWAP", "COPY",
        "LOAD_CONST", "LOAD_NAME",
        "STORE_NAME", "STORE_GLOBAL", "IMPORT_NAME", "IMPORT_FROM", "IMPORT_STAR", "BUILD_TUPLE",
        "CALL_INTRINSIC_1", "MAKE_FUNCTION", "SET_FUNCTION_ATTRIBUTE",
        "RETURN_CONST", "RETURN_VALUE",
    )
    if name in dis.opmap
)  # fmt: skip


def only_binds_names(code: CodeType) -> bool:
    """Whether a module's code does no more than import, and name constants and functions."""
    return not code.co_code[::2].translate(None, _BINDING_OPERATIONS)


def first_line(code: CodeType) -> int:
    return next((line for _, _, line in code.co_lines() if line), 1)


def distrust_bytecode(roots: Roots, compiled: Compiled | None = None) -> None:
    """Python takes a .pyc for good if its source has the same size, and time in whole seconds.
    For as long as `roots` lives, theirs are used only if they are plainly newer. Their code is
    noted in `compiled`."""
    _guarded[roots] = compiled
    _install()


@functools.cache
def _install() -> None:
    Loader.get_code = _get_code  # type: ignore[method-assign, assignment]


@part_of_importlib
def _get_code(loader: Loader, name: str) -> CodeType | None:
    """Other import hooks' loaders come down to this, and may have named their own kind of .pyc."""
    path = loader.path
    whole = path if path.startswith(os.sep) else os.path.abspath(path)
    if not (guards := [notes for roots, notes in list(_guarded.items()) if whole in roots]):
        return _plain_get_code(loader, name)
    if not here.is_quiet:  # it is not for an import of ours
        with Quiet():
            note(path, Use.READ, sys._getframe())
    source = signature(path)
    if (code := _read_bytecode(loader, source)) is None:
        is_trusted = _keeps_bytecode(path, source)
        code = _plain_get_code(loader, name)
        if not is_trusted and signature(path) != source:  # it was saved again while it compiled
            _keeps_bytecode(path, None)
    for compiled in guards:
        if compiled is not None and code is not None:
            compiled[loader.name] = whole, code
    return code


def _read_bytecode(loader: Loader, source: Signature | None) -> CodeType | None:
    """A short cut for the usual case, with a third of the system calls. None for all others."""
    if source is None or type(loader) is not Loader:
        return None
    try:
        descriptor = os.open(_external.cache_from_source(loader.path), os.O_RDONLY)
        try:
            status = os.fstat(descriptor)
            data = os.read(descriptor, status.st_size)
        finally:
            os.close(descriptor)
        header = _HEADER.pack(_external.MAGIC_NUMBER, 0, source[0] // 10**9, source[2])
        if status.st_ctime_ns > source[1] and data.startswith(header):
            code: CodeType = marshal.loads(memoryview(data)[len(header) :])
            return code if code.co_filename == loader.path else None
    except (OSError, struct.error):
        pass
    return None


def _keeps_bytecode(path: str, source: Signature | None) -> bool:
    """Remove a .pyc that is not plainly newer than its source, for other processes' sake too."""
    cached = _external.cache_from_source(path)
    # By the time of the last change, which unlike the modification time cannot be set.
    if source and (bytecode := signature(cached)) and bytecode[1] > source[1]:
        return True
    with Quiet(), contextlib.suppress(OSError):
        os.unlink(cached)
    return False


def compile_whole(loader: Loader, name: str) -> CodeType:
    with Quiet():
        try:
            code = loader.get_code(name)
        except (SyntaxError, ValueError) as error:
            raise _explained(error, loader.path) from None
    if code is None:
        raise ImportError(f"cannot load module {name!r} when get_code() returns None")
    return code


def parse(path: str) -> ast.Module:
    _keeps_bytecode(path, signature(path))
    with Quiet(), open(path, "rb") as file:
        try:
            return ast.parse(file.read(), path)
        except (SyntaxError, ValueError) as error:
            raise _explained(error, path) from None


def _explained(error: Exception, path: str) -> SyntaxError:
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
    """None if running the statements one by one would not be the same as running the module."""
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
    return codes + [compile_tree([it], path, flags) for it in rest if not _is_text(it)]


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

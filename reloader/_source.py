"""Compiling project files from their source. Bytecode caches go by whole seconds and size, so
they can be stale after a quick save; ours goes by content, and lives in memory."""

import ast
import codecs
import contextlib
import importlib.util
import os
from types import CodeType
from typing import NamedTuple

from ._outline import Outline, outline
from ._stamps import FileSeen, see_file, signature


class Compiled(NamedTuple):
    source: bytes
    code: CodeType
    outline: Outline


_compiled: dict[str, tuple[FileSeen, Compiled]] = {}


def compile_source(source: bytes, path: str) -> Compiled:
    if source.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        raise SyntaxError("the file is saved as UTF-16; save it as UTF-8", (path, 1, 1, ""))
    try:
        tree = compile(source, path, "exec", ast.PyCF_ONLY_AST, dont_inherit=True)
    except ValueError as error:  # null bytes, before Python 3.11.4
        raise SyntaxError(str(error), (path, 1, 1, "")) from None
    except SyntaxError as error:
        error.filename = error.filename or path
        raise
    assert isinstance(tree, ast.Module)
    try:
        return Compiled(source, compile(tree, path, "exec", dont_inherit=True), outline(tree))
    except RecursionError:
        # Generated code can nest deeper than a tree can be walked. An outline of one unknown call
        # leaves such a module to the evidence gathered while it runs.
        unknown = outline(ast.parse("_ = unknown()"))
        unknown.steps[0] = unknown.steps[0]._replace(last_line=len(source))
        return Compiled(source, compile(source, path, "exec", dont_inherit=True), unknown)


def compile_file(path: str, seen: FileSeen | None = None) -> Compiled:
    seen = seen or see_file(path)
    known = _compiled.get(path)
    # A sighting that has a digest is too fresh for its signature to be trusted.
    if known is not None and seen.digest is None and known[0] == seen:
        return known[1]
    with open(path, "rb") as file:
        source = file.read()
    compiled = known[1] if known and known[1].source == source else compile_source(source, path)
    _compiled[path] = seen, compiled
    return compiled


def was_compiled(path: str) -> bool:
    return path in _compiled


def discard_stale_bytecode(path: str) -> None:
    """Remove a .pyc that is not plainly newer than its source, for the sake of other processes.

    This goes by the time of the last change, which unlike the modification time cannot be set.
    """
    cached = importlib.util.cache_from_source(path)
    source, bytecode = signature(path), signature(cached)
    if source and bytecode and bytecode[1] <= source[1]:
        with contextlib.suppress(OSError):
            os.unlink(cached)

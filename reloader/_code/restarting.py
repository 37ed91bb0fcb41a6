"""Changing over to a module's new version while its old code is still running its first imports.

A checkpoint often lies there, after a slow library that the module imports. Nothing below that
import has run, so it may be edited in any way. Once the imported module has loaded, the old code
is abandoned, and the new version goes on by running the same import statement again.
"""

import ast
import importlib.util
import sys
from collections.abc import Iterator
from types import CodeType, FrameType
from typing import NamedTuple

from .._cpython import ANNOTATE, ANNOTATION_GLOBALS, IS_TESTED, is_handling_fromlist
from .._files.states import FileSeen, content_of
from .compiling import compile_in_steps, first_line, outside_an_import
from .importing import Importer, Source, is_import_frame


class Suspension(NamedTuple):
    """Where a module's code waits for an import, with only the import system in between."""

    line: int
    # The outermost frame of that import, which can raise an exception into the module's code.
    frame: FrameType
    # Whether it is that of a name in `from package import name`, as opposed to the package.
    is_of_a_name: bool


def suspensions(importer: Importer) -> Iterator[tuple[Source, Suspension]]:
    """Yield the modules on this thread's stack that have defined nothing yet, and are importing."""
    frame: FrameType | None = sys._getframe()
    waiting, is_of_a_name = None, False
    while frame is not None:
        if is_import_frame(frame):
            waiting, is_of_a_name = frame, False
        elif frame.f_code.co_filename.startswith("<frozen importlib"):
            is_of_a_name |= is_handling_fromlist(frame)
        else:
            runs = importer.sources.get(frame.f_globals.get("__file__", ""), ())
            for source in runs if waiting and frame.f_code.co_name == "<module>" else ():
                if source.namespace is frame.f_globals and source.is_in_a_step and waiting:
                    step = source.steps[source.started - 1]
                    line = first_line(step) if source.is_stepped else frame.f_lineno
                    if not _defines_code_above(source.steps[: source.started], line):
                        yield source, Suspension(line, waiting, is_of_a_name)
            waiting = None
        frame = frame.f_back


def _defines_code_above(steps: list[CodeType], line: int) -> bool:
    return any(
        type(it) is CodeType and it.co_firstlineno <= line and it.co_name != ANNOTATE
        for step in steps
        for it in step.co_consts
    )


def restart(importer: Importer, source: Source, seen: FileSeen) -> bool:
    """Have a running module go on with its new version, and return whether that was possible."""
    place = next((it for each, it in suspensions(importer) if each is source), None)
    text = content_of(seen)
    if place is None or source.text is None or text is None or not IS_TESTED:
        return False
    old, new = (importlib.util.decode_source(it).split("\n") for it in (source.text, text))
    above = place.line - 1
    if old[:above] != new[:above] or not _is_whole_and_plain("\n".join(old[:above])):
        return False
    if not _begins_alike(_statement(old[above:]), _statement(new[above:]), place.is_of_a_name):
        return False
    with outside_an_import(source.loader):
        steps = compile_in_steps(source.loader, source.name)
    lines = [first_line(step) for step in steps or ()]
    if steps is None or place.line not in lines or content_of(seen) is None:
        return False
    source.steps, source.started, source.is_stepped = steps, lines.index(place.line) + 1, True
    source.seen, source.text = seen, text
    for name in ANNOTATION_GLOBALS:  # the old code has defined them first of all
        source.namespace.pop(name, None)
    importer.interrupt(place.frame)
    return True


def _is_whole_and_plain(text: str) -> bool:
    """Whether these lines are complete statements, none of which annotates a variable."""
    try:
        return not any(isinstance(it, ast.AnnAssign) for it in ast.walk(ast.parse(text)))
    except SyntaxError:
        return False


def _statement(lines: list[str]) -> ast.stmt | None:
    """Return the import statement with which these lines begin, if it stands alone at the top."""
    if lines and lines[0].startswith(("import ", "from ")):
        ends = (end for end, line in enumerate(lines, 1) if end == 1 or ")" in line)
        for end, _ in zip(ends, range(5), strict=False):  # a comment may have a bracket too
            try:
                statements = ast.parse("\n".join(lines[:end])).body
            except SyntaxError:
                continue
            return statements[0] if len(statements) == 1 else None
    return None


def _begins_alike(old: ast.stmt | None, new: ast.stmt | None, is_of_a_name: bool) -> bool:
    """Whether the new statement begins by importing all that the old one can have imported."""
    if isinstance(old, ast.ImportFrom) and isinstance(new, ast.ImportFrom):
        if (old.module, old.level) != (new.module, new.level):
            return False
        if not is_of_a_name:
            return True
    elif not (isinstance(old, ast.Import) and isinstance(new, ast.Import)):
        return False
    return list(map(ast.dump, old.names)) == list(map(ast.dump, new.names[: len(old.names)]))

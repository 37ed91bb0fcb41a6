"""Comparing the syntax trees of two versions of a file, with the functions' bodies left out.

Parsing a large file takes as long as compiling it. So the text is cut into blocks at its top-level
definitions, and only a block whose text differs is parsed.
"""

import ast
import bisect
import functools
import importlib.util
import itertools
import re
import warnings
from collections.abc import Iterable
from types import CodeType

from .._cpython import ANNOTATE

_begins_a_definition = re.compile(r"@|(def|async|class)\b").match


class SourceOutline:
    """The text of one version of a file, and the module-level code that was compiled from it."""

    def __init__(self, text: bytes | None, steps: Iterable[CodeType]) -> None:
        """`text` is None if the file was saved again as it was compiled."""
        self._text = text
        self._steps = steps
        self._parsed: dict[int, dict[int, ast.AST]] = {}

    def has_same_scope(self, code: CodeType, other: "SourceOutline", other_code: CodeType) -> bool:
        """Whether a module or class surely has the same statements in the other version."""
        if self._text is None or other._text is None:
            return False
        try:
            if code.co_name != "<module>":
                return self._has_same_class(code.co_firstlineno, other, other_code.co_firstlineno)
            return len(self._blocks) == len(other._blocks) and all(
                block == other._blocks[index] or self._dump(index, 0) == other._dump(index, 0)
                for index, block in enumerate(self._blocks)
            )
        except (SyntaxError, ValueError, LookupError, RecursionError):
            # An import hook may accept other syntax, or give its code lines that the text lacks.
            return False

    def _has_same_class(self, line: int, other: "SourceOutline", other_line: int) -> bool:
        (index, line), (other_index, other_line) = self._locate(line), other._locate(other_line)
        if line == other_line and self._blocks[index] == other._blocks[other_index]:
            return True
        return self._dump(index, line) == other._dump(other_index, other_line)

    @functools.cached_property
    def _lines(self) -> list[str]:
        return importlib.util.decode_source(self._text or b"").split("\n")

    @functools.cached_property
    def _starts(self) -> list[int]:
        """The first line of each block.

        The lines come from the compiled code, because a `def` in the text may be inside a string.
        """
        lines = {
            it.co_firstlineno
            for step in self._steps
            for it in step.co_consts
            if type(it) is CodeType and it.co_name.isidentifier() and it.co_name != ANNOTATE
        }
        return sorted({1, *(it for it in lines if _begins_a_definition(self._lines[it - 1]))})

    @functools.cached_property
    def _blocks(self) -> list[str]:
        bounds = itertools.pairwise([*self._starts, len(self._lines) + 1])
        return ["\n".join(self._lines[start - 1 : end - 1]) for start, end in bounds]

    def _locate(self, line: int) -> tuple[int, int]:
        """Return the index of the block that has a line, and the line's number in that block."""
        index = bisect.bisect_right(self._starts, line) - 1
        return index, line - self._starts[index] + 1

    def _dump(self, index: int, line: int) -> str:
        """Return the tree of the class that begins at a line of a block, or for 0 the block's."""
        if index not in self._parsed:
            self._parsed[index] = _parse_without_bodies(self._blocks[index])
        return ast.dump(self._parsed[index][line])


def _parse_without_bodies(block: str) -> dict[int, ast.AST]:
    with warnings.catch_warnings(action="ignore"):  # compiling the file has shown them
        tree = ast.parse(block + "\n")
    scopes: dict[int, ast.AST] = {0: tree}
    for node in list(ast.walk(tree)):
        if isinstance(node, ast.ClassDef):
            scopes[node.decorator_list[0].lineno if node.decorator_list else node.lineno] = node
        elif isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
            node.body = []
    return scopes

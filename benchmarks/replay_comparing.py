"""How `benchmarks.replay` compares two versions of a module, and two answers."""

import ast
import difflib
import re
import warnings

# A number, a time, an id or a key is one part, however few of its characters differ.
_parts = re.compile(rb"[\w.:+/=-]+|.", re.DOTALL).findall
_PARTS_AROUND, _MOST_BYTES = 12, 200


def differ_only_in_bodies(old, new):
    """Whether two sources are alike but for comments and functions' bodies. None is no file."""
    try:
        return None not in (old, new) and _outline(old) == _outline(new)
    except SyntaxError:
        return False


def _outline(source):
    with warnings.catch_warnings(action="ignore"):
        tree = ast.parse(source)
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
            # A docstring can be read without a call, as FastAPI does at import.
            node.body = [] if ast.get_docstring(node) is None else node.body[:1]
    return ast.dump(tree)


def first_difference(cold, other_cold, answer):
    """Show where an answer first differs from a cold start's, or return None if it does not.

    The parts in which the two cold starts differ from each other are passed over.
    """
    cold, other_cold, answer = _parts(cold), _parts(other_cold), _parts(answer)
    varying = [(start, end) for start, end, _, _ in _changes(cold, other_cold)]
    for start, end, answer_start, answer_end in _changes(cold, answer):
        if not any(low <= start and end <= high for low, high in varying):
            return (
                f"    cold start: {_excerpt(cold, start, end)}\n"
                f"    Shunter:    {_excerpt(answer, answer_start, answer_end)}"
            )
    return None


def _changes(old, new):
    """Return the start and end in `old`, and those in `new`, of each stretch that differs."""
    if len(old) == len(new):  # which is usual, and spares a slow search
        return [(it, it + 1, it, it + 1) for it in range(len(old)) if old[it] != new[it]]
    operations = difflib.SequenceMatcher(None, old, new).get_opcodes()
    return [bounds for kind, *bounds in operations if kind != "equal"]


def _excerpt(parts, start, end):
    before = b"".join(parts[max(start - _PARTS_AROUND, 0) : start])[-_MOST_BYTES // 2 :]
    text = before + b"".join(parts[start : end + _PARTS_AROUND])[:_MOST_BYTES]
    return repr(text.decode(errors="replace"))

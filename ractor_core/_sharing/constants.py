"""Ruby's `shareable_constant_value` directive, as a call at the end of a module."""

from __future__ import annotations

import ast
import linecache
import sys
from types import ModuleType
from typing import Any, Literal, get_args

from .._errors import IsolationError
from .._values.shareable import why_unshareable
from .freezing import Freezer

Mode = Literal["none", "literal", "everything", "copy", "check"]
_LITERAL_NODES = (
    *(ast.Constant, ast.List, ast.Tuple, ast.Set, ast.Dict, ast.JoinedStr),
    *(ast.UnaryOp, ast.unaryop, ast.BinOp, ast.operator, ast.expr_context),
)


def shareable_constants(module: ModuleType | str | dict[str, Any], mode: Mode = "literal") -> None:
    """Make or check the module's UPPER_CASE names shareable: all of them, or on an error none.

    `module` is a module, its name or its globals. "literal" freezes what is written as a literal
    and checks the rest, "everything" freezes all, "copy" freezes copies, and "check" only checks.
    """
    chosen = mode.removeprefix("experimental_") if isinstance(mode, str) else mode
    if chosen not in get_args(Mode):
        raise ValueError(f"mode must be one of {', '.join(get_args(Mode))}, not {mode!r}")
    namespace = _namespace_of(module)
    if chosen == "none":
        return
    constants = {name: value for name, value in namespace.items() if name.isupper()}
    if chosen == "literal":
        to_freeze = _written_as_literals(namespace, constants)
    else:
        to_freeze = set() if chosen == "check" else set(constants)
    freezer = Freezer(copy=chosen == "copy")
    frozen = {}
    for name, value in constants.items():
        try:
            if name in to_freeze:
                frozen[name] = freezer.plan(value)
            elif reason := why_unshareable(value):
                raise IsolationError(f"{reason}: wrap it in make_shareable()")
        except IsolationError as error:
            raise IsolationError(f"constant {name}: {error}") from None
    freezer.commit()
    namespace.update(frozen)


def _namespace_of(module: ModuleType | str | dict[str, Any]) -> dict[str, Any]:
    if isinstance(module, dict):
        return module
    if isinstance(module, ModuleType):
        return vars(module)
    if not isinstance(module, str):
        raise TypeError(f"expected a module, its name or its globals, not {module!r}")
    if module not in sys.modules:
        raise ValueError(f"no module named {module!r} has been imported")
    return vars(sys.modules[module])


def _written_as_literals(namespace: dict[str, Any], constants: dict[str, Any]) -> set[str]:
    file = namespace.get("__file__") or ""
    linecache.checkcache(file)
    source = "".join(linecache.getlines(file, namespace))
    if not source:  # In a REPL, go by what the values look like.
        return {name for name, value in constants.items() if _could_be_literal(value, ())}
    literal: dict[str, bool] = {}
    pending: list[ast.AST] = [ast.parse(source)]
    while pending:
        node = pending.pop()
        if isinstance(node, ast.Assign | ast.AnnAssign) and node.value:
            for target in node.targets if isinstance(node, ast.Assign) else [node.target]:
                for name in [each.id for each in ast.walk(target) if _is_assigned_name(each)]:  # type: ignore[attr-defined]
                    literal[name] = literal.get(name, True) and _is_literal(node.value, constants)
        elif not isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
            pending.extend(ast.iter_child_nodes(node))
    return {name for name in literal if literal[name]}


def _is_assigned_name(node: ast.AST) -> bool:
    return isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)


def _is_literal(node: ast.AST, constants: dict[str, Any]) -> bool:
    """Another constant may be part of a literal: it is made or checked shareable as well."""
    if isinstance(node, ast.Name):
        return node.id in constants
    return isinstance(node, ast.JoinedStr) or (
        isinstance(node, _LITERAL_NODES)
        and all(_is_literal(child, constants) for child in ast.iter_child_nodes(node))
    )


def _could_be_literal(value: Any, within: tuple[int, ...]) -> bool:
    if type(value) not in (list, tuple, set, dict):
        return why_unshareable(value) is None
    items = [*value, *value.values()] if type(value) is dict else value
    return id(value) not in within and all(
        _could_be_literal(item, (*within, id(value))) for item in items
    )

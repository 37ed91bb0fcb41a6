"""What a module's source says that its import will do, read without running it."""

import ast
import itertools
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

# The dotted name that an expression starts with: ("a", "b") for `a.b(1).c`.
Chain = tuple[str, ...]
# What is handed to these is taken back at a reload.
_OUR_REGISTRARS = {
    (name,)
    for name in (
        "to_run", "to_complete", "on_error", "register_hook", "to_prepare", "before_class_unload",
        "after_class_unload",
    )
}  # fmt: skip


class Touch(NamedTuple):
    """A statement that is there for its effect: a store into an object, or a call whose result
    is thrown away. The chain of a store names the object; that of a call, what is called."""

    chain: Chain
    is_store: bool


class Argument(NamedTuple):
    callee: Chain
    place: int | str
    value: Chain


class Import(NamedTuple):
    module: str
    level: int
    names: tuple[str, ...]


@dataclass
class Deeds:
    """What some code names. Functions that it only defines are left out."""

    reads: set[Chain] = field(default_factory=set)
    calls: set[Chain] = field(default_factory=set)
    touches: dict[Touch, None] = field(default_factory=dict)
    # For a function: its variables. Those bound by an import map to the name imported.
    variables: dict[str, Chain | None] = field(default_factory=dict)
    # Those that are assigned a dotted name, such as `encoder = json.JSONEncoder`.
    aliases: dict[str, Chain] = field(default_factory=dict)
    # Those that are assigned the result of a call, and what is called.
    results: dict[str, Chain] = field(default_factory=dict)
    parameters: list[str] = field(default_factory=list)
    arguments: set[Argument] = field(default_factory=set)
    # What it passes to a call whose result is thrown away, and the functions that it decorates.
    handed_out: set[Chain] = field(default_factory=set)
    nested: set[str] = field(default_factory=set)
    has_calls: bool = False

    @property
    def reaches_outside(self) -> bool:
        """Whether a function touches, or hands out, anything but its own variables."""
        roots = [chain[0] for chain in (*self.handed_out, *(it.chain for it in self.touches))]
        stores = [touch.chain[0] for touch in self.touches if touch.is_store]
        return any(root in self.results for root in stores) or any(
            self.variables.get(root, True) or root in self.aliases or root in self.nested
            for root in roots
        )

    @property
    def can_write(self) -> bool:
        return self.has_calls or bool(self.touches)


class Step(NamedTuple):
    """Statements at the top of a module, with no import statement between them."""

    first_line: int
    last_line: int
    deeds: Deeds


@dataclass
class Outline:
    steps: list[Step] = field(default_factory=list)
    # By bare name. Functions and methods that share a name are taken together.
    functions: dict[str, list[Deeds]] = field(default_factory=dict)
    imported_names: set[str] = field(default_factory=set)
    # Every import statement, wherever it stands.
    imports: list[Import] = field(default_factory=list)
    attribute_names: set[str] = field(default_factory=set)
    has_touching_function: bool = False


def outline(tree: ast.Module) -> Outline:
    result = Outline()
    for is_import, group in itertools.groupby(tree.body, _is_import):
        statements = list(group)
        for run in ([it] for it in statements) if is_import else [statements]:
            reader = _Reader(result, in_function=False)
            reader.visit_all(run)
            if reader.deeds.reads or reader.deeds.can_write:
                decorators = getattr(run[0], "decorator_list", ())
                first = min([run[0].lineno, *(decorator.lineno for decorator in decorators)])
                result.steps.append(Step(first, run[-1].end_lineno or first, reader.deeds))
    return result


def _is_import(statement: ast.stmt) -> bool:
    """Whether it plainly imports. Other statements may too, by way of the functions they call."""
    if isinstance(statement, ast.If | ast.Try):
        return any(isinstance(it, ast.Import | ast.ImportFrom) for it in ast.walk(statement))
    return isinstance(statement, ast.Import | ast.ImportFrom)


def _chain(node: ast.expr) -> Chain:
    names: list[str] = []
    while True:
        if isinstance(node, ast.Name):
            return (node.id, *reversed(names))
        if isinstance(node, ast.Attribute):
            names.append(node.attr)
            node = node.value
        elif isinstance(node, ast.Call | ast.Subscript):
            names.clear()
            node = node.func if isinstance(node, ast.Call) else node.value
        else:
            return ()


def _is_dotted_name(node: ast.expr) -> bool:
    while isinstance(node, ast.Attribute):
        node = node.value
    return isinstance(node, ast.Name)


def _named_arguments(call: ast.Call) -> list[tuple[int | str, Chain]]:
    places: list[tuple[int | str, ast.expr]] = list(enumerate(call.args))
    places += [(keyword.arg or "", keyword.value) for keyword in call.keywords]
    return [(place, _chain(value)) for place, value in places if _is_dotted_name(value)]


def _never_runs_on_import(test: ast.expr) -> bool:
    if isinstance(test, ast.Name | ast.Attribute):
        return _chain(test)[-1:] == ("TYPE_CHECKING",)
    return isinstance(test, ast.Compare) and ast.unparse(test) == "__name__ == '__main__'"


class _Reader(ast.NodeVisitor):
    def __init__(self, result: Outline, in_function: bool) -> None:
        self.result = result
        self.in_function = in_function
        self.deeds = Deeds()

    def visit_all(self, nodes: Iterable[ast.AST | None]) -> None:
        for node in nodes:
            if node is not None:
                self.visit(node)

    def _call(self, callee: ast.expr) -> None:
        self.deeds.has_calls = True
        if chain := _chain(callee):
            self.deeds.calls.add(chain)
        self.visit(callee)

    def _touch(self, node: ast.expr, is_store: bool) -> None:
        if chain := _chain(node):
            self.deeds.touches[Touch(chain, is_store)] = None

    def _bind_import(self, name: str, source: Chain | None) -> None:
        if self.in_function:
            self.deeds.variables[name] = source
        else:
            self.result.imported_names.add(name)

    def visit_Import(self, node: ast.Import) -> None:
        for alias in node.names:
            self.result.imports.append(Import(alias.name, 0, ()))
            parts = tuple(alias.name.split("."))
            self._bind_import(alias.asname or parts[0], parts if alias.asname else parts[:1])

    def visit_ImportFrom(self, node: ast.ImportFrom) -> None:
        module = node.module or ""
        names = tuple(alias.name for alias in node.names)
        self.result.imports.append(Import(module, node.level, names))
        for alias in node.names:
            source = None if node.level else (*module.split("."), alias.name)
            self._bind_import(alias.asname or alias.name, source)

    def visit_If(self, node: ast.If) -> None:
        if _never_runs_on_import(node.test):
            self.visit_all(node.orelse)
        else:
            self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> None:
        if isinstance(node.ctx, ast.Load):
            self.deeds.reads.add((node.id,))
        elif self.in_function:
            self.deeds.variables.setdefault(node.id, None)

    def visit_Attribute(self, node: ast.Attribute) -> None:
        if not isinstance(node.ctx, ast.Load):
            self._touch(node.value, is_store=True)
        self.result.attribute_names.add(node.attr)
        inner = node.value
        while isinstance(inner, ast.Attribute):
            self.result.attribute_names.add(inner.attr)
            inner = inner.value
        if isinstance(inner, ast.Name):
            self.deeds.reads.add(_chain(node))
        else:
            self.visit(node.value)

    def visit_Subscript(self, node: ast.Subscript) -> None:
        if not isinstance(node.ctx, ast.Load):
            self._touch(node.value, is_store=True)
        self.generic_visit(node)

    def visit_Assign(self, node: ast.Assign) -> None:
        target = node.targets[0]
        if self.in_function and isinstance(target, ast.Name) and _is_dotted_name(node.value):
            self.deeds.aliases[target.id] = _chain(node.value)
        elif self.in_function and isinstance(target, ast.Name) and isinstance(node.value, ast.Call):
            self.deeds.results[target.id] = _chain(node.value)
        self.generic_visit(node)

    def visit_AugAssign(self, node: ast.AugAssign) -> None:
        # On a list, += calls a method that changes the list for all who hold it.
        self.deeds.has_calls = True
        self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> None:
        self._call(node.func)
        if callee := _chain(node.func):
            self.deeds.arguments.update(Argument(callee, *it) for it in _named_arguments(node))
        self.visit_all([*node.args, *node.keywords])

    def visit_Expr(self, node: ast.Expr) -> None:
        if isinstance(node.value, ast.Call):
            self._touch(node.value.func, is_store=False)
            if _chain(node.value.func)[-1:] not in _OUR_REGISTRARS:
                self.deeds.handed_out.update(value for _, value in _named_arguments(node.value))
        self.visit(node.value)

    def visit_ClassDef(self, node: ast.ClassDef) -> None:
        for callee in [*node.decorator_list, *node.bases, *(k.value for k in node.keywords)]:
            self._call(callee)
        self.visit_all(node.body)

    def visit_Lambda(self, node: ast.Lambda) -> None:
        self.visit_all([*node.args.defaults, *node.args.kw_defaults])

    def visit_FunctionDef(self, node: ast.FunctionDef | ast.AsyncFunctionDef) -> None:
        for decorator in node.decorator_list:
            self._call(decorator)
        self.visit_all([node.args, node.returns])

        body = _Reader(self.result, in_function=True)
        arguments = node.args
        for argument in (
            *arguments.posonlyargs, *arguments.args, *arguments.kwonlyargs,
            arguments.vararg, arguments.kwarg,
        ):  # fmt: skip
            if argument is not None:
                body.deeds.variables[argument.arg] = None
                body.deeds.parameters.append(argument.arg)
        body.visit_all(node.body)
        self.result.has_touching_function |= body.deeds.reaches_outside
        self.result.functions.setdefault(node.name, []).append(body.deeds)
        if self.in_function:
            self.deeds.nested.add(node.name)
            if any(_chain(it)[-1:] not in _OUR_REGISTRARS for it in node.decorator_list):
                self.deeds.handed_out.add((node.name,))
        if self.in_function and isinstance(node, ast.FunctionDef):
            # A decorator factory's work is done by the function it returns.
            self.deeds.variables[node.name] = None
            self.deeds.calls.add(("self", node.name))

    visit_AsyncFunctionDef = visit_FunctionDef

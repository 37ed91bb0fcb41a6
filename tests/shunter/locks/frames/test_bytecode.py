"""What is read from the bytecode agrees with the source, on whichever Python runs this."""

import ast
import asyncio.base_events
import concurrent.futures.process
import dis
import inspect
import logging.handlers
import subprocess
from types import CodeType

import pytest

from shunter._locks._frames.bytecode import code_info

SAMPLE = """
class Shop(Base):
    async def everything(self, a, b, rest):
        for x in b:
            with a.locks[0], b[-1], a[""], b[x], lock_for(a, key=1) as c, (a or b):
                a.acquire(timeout=1 if b else None)
                (a if x else b).acquire()
                b["k"].acquire(*rest)
                super().acquire()
                [y.acquire() for y in b if y.locked()]
                a, b = b, a
                a.acquire(0 < x < 2, f"{b!r:>3}")
        async with a.guard, self.other[300]:
            await (await a.get()).acquire()
            await b.acquire()
        try:
            with (c := a.guard):
                yield c.release()
        except* OSError:
            with self.guard:
                c.release()
"""


def functions(code):
    if code.co_flags & inspect.CO_OPTIMIZED:
        yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from functions(constant)


def spelling(node):
    """The text of a name with any attributes and simple items after it, or None."""
    match node:
        case ast.Name(name):
            return name
        case ast.NamedExpr(value=value):
            return spelling(value)
        case ast.Attribute(base, name) if spelling(base):
            return f"{spelling(base)}.{name}"
        case ast.Subscript(base, ast.Name() | ast.Constant(str() | int()) | ast.UnaryOp() as key):
            return spelling(base) and f"{spelling(base)}[{ast.unparse(key)}]"
    return None


def actions_in_source(tree):
    """Each `with` item and each call of a method on such a name."""
    for node in ast.walk(tree):
        match node:
            case ast.withitem(subject) if spelling(subject):
                yield spelling(subject), None
            case ast.Call(ast.Attribute(subject, method), arguments, keywords) if spelling(subject):
                is_spread = any(isinstance(it, ast.Starred) for it in arguments)
                if not is_spread and all(keyword.arg for keyword in keywords):
                    yield spelling(subject), method


def actions_in_bytecode(code):
    for function in functions(code):
        for action in code_info(function).actions.values():
            if action.subject is not None:
                yield action.subject.text, action.method


def test_every_block_and_method_call_is_read_and_nothing_else():
    found = set(actions_in_bytecode(compile(SAMPLE, "sample", "exec")))
    # Only 3.11 calls super() as it would any function.
    on_super = {("super()", "acquire"), ("super", "__call__")}
    assert found - on_super == {
        *actions_in_source(ast.parse(SAMPLE)),
        ("lock_for", "__call__"),
        ("lock_for(…)", None),
    }


@pytest.mark.parametrize(
    "module", [asyncio.base_events, concurrent.futures.process, logging.handlers, subprocess]
)
def test_no_call_is_given_another_calls_subject(module):
    source = inspect.getsource(module)
    calls = {
        (node.end_lineno, node.end_col_offset): node.func
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.Call)
    }
    compared = 0
    for function in functions(compile(source, "module", "exec")):
        for instruction in dis.get_instructions(function):
            action = code_info(function).action_at(instruction.offset)
            end = (instruction.positions.end_lineno, instruction.positions.end_col_offset)
            if action and action.method and instruction.opname.startswith("CALL") and end in calls:
                read = f"{action.subject.text}.{action.method}".removesuffix(".__call__")
                if "(" not in read and "…" not in read:
                    assert read == ast.unparse(calls[end])
                    compared += 1
    assert compared > 100

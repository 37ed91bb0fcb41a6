"""What a function's bytecode says of each place in it: the open `with` blocks, and what it calls.

The source would be easier to read, but the file may have been saved since it was imported.
This module has all of shunter's knowledge of opcodes. On an interpreter that is not tested it reads
none, and every function seems to have no blocks and no calls.
"""

import bisect
import dis
import sys
import weakref
from types import CodeType
from typing import Any, Literal, NamedTuple

from ..._libraries import reloader_internals
from .slots import variable_names

_CALLS = ("CALL", "CALL_KW")
# Since 3.14 a `with` statement has LOAD_SPECIAL and an ordinary CALL in place of these.
_ENTERS = ("BEFORE_WITH", "BEFORE_ASYNC_WITH")
_AWAITS = ("GET_AWAITABLE", "SEND", "YIELD_VALUE", "RESUME", "JUMP_BACKWARD_NO_INTERRUPT")
_ENDS = ("RETURN_", "RAISE_", "RERAISE", "JUMP_FORWARD", "JUMP_BACKWARD")
_PUSH_NOTHING = (
    "POP_",
    "STORE_",
    "JUMP_",
    "NOP",
    "NOT_TAKEN",
    "KW_NAMES",
    "EXTENDED_ARG",
    "RESUME",
)
_LOCALS = ("LOAD_FAST", "LOAD_FAST_BORROW", "LOAD_FAST_CHECK", "LOAD_DEREF")
_PAIRS_OF_LOCALS = ("LOAD_FAST_LOAD_FAST", "LOAD_FAST_BORROW_LOAD_FAST_BORROW")
_CONSTANTS = ("LOAD_CONST", "LOAD_SMALL_INT", "LOAD_COMMON_CONSTANT")
# A call has two slots below its arguments. Before 3.13 the callee may be in either of them.
_CALLEE_IS_FIRST = sys.version_info >= (3, 13)


class Expression(NamedTuple):
    kind: Literal["local", "global", "constant", "attribute", "item", "call"]
    text: str
    # A name, a constant, or the expression between the brackets.
    key: Any = None
    base: "Expression | None" = None


class Action(NamedTuple):
    """A call of `subject.method(...)`, or `with subject` if there is no method."""

    subject: Expression | None
    method: str | None = None
    has_arguments: bool = False


class CodeInfo:
    """The open `with` blocks and the call in progress, for each offset in one code object."""

    def __init__(self, code: CodeType) -> None:
        instructions: list[dis.Instruction] = []
        self._handlers: list[Any] = []
        if reloader_internals.IS_TESTED:
            bytecode = dis.Bytecode(code)
            instructions = list(bytecode)
            self._handlers = bytecode.exception_entries  # type: ignore[attr-defined]
        self._offsets = [instruction.offset for instruction in instructions]
        self._names = [instruction.opname for instruction in instructions]
        self._stack_base = len(variable_names(code))
        self._open: dict[int, list[int]] = {}
        self.actions = _actions(instructions)

    def _index(self, offset: int) -> int:
        # f_lasti may point into the cache entries that follow an instruction.
        return max(bisect.bisect_right(self._offsets, offset) - 1, 0)

    def action_at(self, offset: int) -> Action | None:
        return self.actions.get(self._index(offset))

    def open_blocks(self, offset: int) -> list[int]:
        """Return the stack slots of the `with` blocks that are open here, innermost first."""
        if offset not in self._open:
            slots, place = [], offset
            for _ in self._handlers:
                handler = next((it for it in self._handlers if it.start <= place < it.end), None)
                if handler is None:
                    break
                place = handler.target
                index = self._index(place)
                if self._names[index : index + 2] == ["PUSH_EXC_INFO", "WITH_EXCEPT_START"]:
                    slots.append(self._stack_base + handler.depth - 1)
            self._open[offset] = slots
        return self._open[offset]

    def block_being_entered(self, offset: int) -> int | None:
        index = self._index(offset)
        if (action := self.actions.get(index)) is None or action.method is not None:
            return None
        inside = self.open_blocks(self._offsets[index + 1])
        return inside[0] if len(inside) > len(self.open_blocks(offset)) else None


# The keys are ids, because hashing a code object reads all of its constants.
_code_infos: dict[int, tuple[weakref.ref[CodeType], CodeInfo]] = {}


def code_info(code: CodeType) -> CodeInfo:
    key = id(code)
    if key not in _code_infos:
        forget = _code_infos.pop
        _code_infos[key] = (weakref.ref(code, lambda _: forget(key, None)), CodeInfo(code))
    return _code_infos[key][1]


class _Operands(list[Expression | None]):
    """The top of the value stack, with None for all that is not a plain expression."""

    def take(self, count: int) -> list[Expression | None]:
        return [self.pop() if self else None for _ in range(count)][::-1]

    def merged(self, other: "_Operands | None") -> "_Operands":
        pairs = zip(self[::-1], (self if other is None else other)[::-1], strict=False)
        return _Operands([mine if mine is theirs else None for mine, theirs in pairs][::-1])


def _actions(instructions: list[dis.Instruction]) -> dict[int, Action]:
    actions: dict[int, Action] = {}
    jumps: dict[int, _Operands] = {}
    stack: _Operands | None = _Operands()
    for index, instruction in enumerate(instructions):
        name = instruction.opname
        arriving = jumps.pop(instruction.offset, None)
        stack = (arriving or _Operands()) if stack is None else stack.merged(arriving)
        if name in _CALLS:
            count = instruction.argval
            first, second, *_ = stack.take(2 + count + (name == "CALL_KW"))
            callee = first if _CALLEE_IS_FIRST else first or second
            stack.append(callee and Expression("call", f"{callee.text}({'…' if count else ''})"))
            if instructions[index - 1].opname == "LOAD_SPECIAL":
                actions[index], stack[-1] = Action(callee), None
            elif callee and callee.kind == "attribute":
                actions[index] = Action(callee.base, callee.key, count > 0)
            elif callee:
                actions[index] = Action(callee, "__call__", count > 0)
            # Once 3.11 has specialised it, PRECALL makes the call itself.
            if callee and instructions[index - 1].opname == "PRECALL":
                actions[index - 1] = actions[index]
        elif name in _ENTERS:
            actions[index] = Action(*stack.take(1))  # type: ignore[arg-type]
            stack += [None, None]
        elif name != "PRECALL":
            # One or two instructions push what SEND needs beside the awaitable.
            is_awaiting = name in _AWAITS or any(
                earlier.opname == "GET_AWAITABLE" for earlier in instructions[index - 2 : index]
            )
            if is_awaiting and index - 1 in actions:
                actions[index] = actions[index - 1]
            _step(stack, instruction)
        if instruction.opcode in dis.hasjrel:
            jumps[instruction.argval] = stack.merged(jumps.get(instruction.argval))
        if name.startswith(_ENDS) and name != "RETURN_GENERATOR":
            stack = None
    return actions


def _with_empty_slots(callee: Expression | None, count: int) -> list[Expression | None]:
    empty = [None] * count
    return [callee, *empty] if _CALLEE_IS_FIRST else [*empty, callee]


def _step(stack: _Operands, instruction: dis.Instruction) -> None:
    name, value = instruction.opname, instruction.argval
    if name == "LOAD_COMMON_CONSTANT":
        value = dis._common_constants[instruction.arg]  # type: ignore[attr-defined]
    effect = dis.stack_effect(instruction.opcode, instruction.arg, jump=False)
    if name in _LOCALS:
        stack.append(Expression("local", value, value))
    elif name in _PAIRS_OF_LOCALS:
        stack += [Expression("local", each, each) for each in value]
    elif name == "STORE_FAST_LOAD_FAST":
        stack[-1:] = [Expression("local", value[1], value[1])]
    elif name == "LOAD_GLOBAL":
        stack += _with_empty_slots(Expression("global", value, value), effect - 1)
    elif name in _CONSTANTS and type(value) in (str, int):
        stack.append(Expression("constant", repr(value), value))
    elif name in ("LOAD_ATTR", "LOAD_METHOD"):
        [base] = stack.take(1)
        attribute = base and Expression("attribute", f"{base.text}.{value}", value, base)
        stack += _with_empty_slots(attribute, effect)
    elif name == "LOAD_SPECIAL":
        [manager] = stack.take(1)
        stack += [manager if instruction.argrepr.endswith("enter__") else None, None]
    elif name == "LOAD_SUPER_ATTR":
        stack.take(3)
        stack += [None] * (3 + effect)
    elif name == "BINARY_SUBSCR" or (name == "BINARY_OP" and instruction.argrepr == "[]"):
        base, key = stack.take(2)
        inside = key.text if key else "…"
        stack.append(base and Expression("item", f"{base.text}[{inside}]", key, base))
    elif name == "SWAP":
        deepest, *between, top = stack.take(value)
        stack += [top, *between, deepest]
    elif name == "COPY":
        operands = stack.take(value)
        stack += [*operands, operands[0]]
    elif name.startswith(_PUSH_NOTHING):
        stack.take(-effect)
    elif name == "PUSH_NULL" or (effect == 1 and name.startswith(("LOAD_", "BUILD_"))):
        stack.append(None)
    else:
        stack.take(max(-effect, 0) + 1)
        stack += [None] * (max(effect, 0) + 1)

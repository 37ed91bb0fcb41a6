"""What a function's bytecode says of each place in it: the open `with` blocks, and what it calls.

The source would be easier to read, but the file may have been saved since it was imported.
"""

import bisect
import dis
import weakref
from types import CodeType
from typing import Any, Literal, NamedTuple

from .slots import variable_names

_CALLS = ("CALL", "CALL_KW")
_ENTERS = ("BEFORE_WITH", "BEFORE_ASYNC_WITH")
_AWAITS = ("GET_AWAITABLE", "SEND", "YIELD_VALUE", "RESUME", "JUMP_BACKWARD_NO_INTERRUPT")
_ENDS = ("RETURN_", "RAISE_", "RERAISE", "JUMP_FORWARD", "JUMP_BACKWARD")
_PUSH_NOTHING = ("POP_", "STORE_", "JUMP_", "NOP", "KW_NAMES", "EXTENDED_ARG", "RESUME")
_LOCALS = ("LOAD_FAST", "LOAD_FAST_CHECK", "LOAD_DEREF")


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


class Outline:
    def __init__(self, code: CodeType) -> None:
        bytecode = dis.Bytecode(code)
        instructions = list(bytecode)
        self._offsets = [instruction.offset for instruction in instructions]
        self._names = [instruction.opname for instruction in instructions]
        self._handlers = bytecode.exception_entries  # type: ignore[attr-defined]
        self._stack_base = len(variable_names(code))
        self._open: dict[int, list[int]] = {}
        self.actions = _actions(instructions)

    def _index(self, offset: int) -> int:
        # f_lasti may point into the cache entries that follow an instruction.
        return max(bisect.bisect_right(self._offsets, offset) - 1, 0)

    def action_at(self, offset: int) -> Action | None:
        return self.actions.get(self._index(offset))

    def open_blocks(self, offset: int) -> list[int]:
        """The slots of the `with` blocks that an exception here would leave, innermost first."""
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
        if self._names[index] != "BEFORE_WITH":
            return None
        inside = self.open_blocks(self._offsets[index + 1])
        return inside[0] if len(inside) > len(self.open_blocks(offset)) else None


# By identity, since hashing a code object reads all of its constants.
_outlines: dict[int, tuple[weakref.ref[CodeType], Outline]] = {}


def outline(code: CodeType) -> Outline:
    key = id(code)
    if key not in _outlines:
        forget = _outlines.pop
        _outlines[key] = (weakref.ref(code, lambda _: forget(key, None)), Outline(code))
    return _outlines[key][1]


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
            callee = first or second
            stack.append(callee and Expression("call", f"{callee.text}({'…' if count else ''})"))
            if callee and callee.kind == "attribute":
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
            is_awaiting = name in _AWAITS or (
                name == "LOAD_CONST" and instructions[index - 1].opname == "GET_AWAITABLE"
            )
            if is_awaiting and index - 1 in actions:
                actions[index] = actions[index - 1]
            _step(stack, instruction)
        if instruction.opcode in dis.hasjrel:
            jumps[instruction.argval] = stack.merged(jumps.get(instruction.argval))
        if name.startswith(_ENDS) and name != "RETURN_GENERATOR":
            stack = None
    return actions


def _step(stack: _Operands, instruction: dis.Instruction) -> None:
    name, value = instruction.opname, instruction.argval
    effect = dis.stack_effect(instruction.opcode, instruction.arg, jump=False)
    if name in _LOCALS:
        stack.append(Expression("local", value, value))
    elif name == "LOAD_FAST_LOAD_FAST":
        stack += [Expression("local", each, each) for each in value]
    elif name == "STORE_FAST_LOAD_FAST":
        stack[-1:] = [Expression("local", value[1], value[1])]
    elif name == "LOAD_GLOBAL":
        stack += [None] * (effect - 1) + [Expression("global", value, value)]
    elif name == "LOAD_CONST" and type(value) in (str, int):
        stack.append(Expression("constant", repr(value), value))
    elif name in ("LOAD_ATTR", "LOAD_METHOD"):
        [base] = stack.take(1)
        attribute = base and Expression("attribute", f"{base.text}.{value}", value, base)
        stack += [None] * effect + [attribute]
    elif name == "BINARY_SUBSCR":
        base, key = stack.take(2)
        inside = key.text if key else "…"
        stack.append(base and Expression("item", f"{base.text}[{inside}]", key, base))
    elif name == "SWAP":
        stack += [None] * len(stack.take(value))
    elif name.startswith(_PUSH_NOTHING):
        stack.take(-effect)
    elif name in ("PUSH_NULL", "COPY") or (effect == 1 and name.startswith(("LOAD_", "BUILD_"))):
        stack.append(None)
    else:
        stack.take(max(-effect, 0) + 1)
        stack += [None] * (max(effect, 0) + 1)

"""What a thread or task holds: the locks of its open `with` blocks, and its connections."""

import functools
from collections.abc import Iterator
from types import AsyncGeneratorType, BuiltinMethodType, FrameType, GeneratorType, MethodType
from typing import NamedTuple

from ... import _cpython
from .._frames import slots
from .._frames.bytecode import code_info
from .._frames.peeking import kinds, module_of, peek
from .._frames.stacks import is_app_file

THREAD_LOCKS = frozenset({"_thread.lock", "_thread.RLock"})
SEMAPHORES = frozenset({"threading.Semaphore", "asyncio.Semaphore", "anyio.Semaphore"})
_LOCKS = THREAD_LOCKS | SEMAPHORES | {"asyncio.Lock", "anyio.Lock", "ractor_core.Lock"}
_CONDITIONS = frozenset({"threading.Condition", "asyncio.Condition"})
# Every request has many frames in these, and none of them holds what a request could wait for.
_FRAMEWORK_PACKAGES = frozenset(
    {"starlette", "uvicorn", "shunter", "executor", "interlock", "reloader", "asyncio", "anyio"}
)
_FASTAPIS_STACKS = ("fastapi.routing", "fastapi.middleware.asyncexitstack")
# The attributes that lead from each of these objects to the connection inside it.
_WRAPPERS = {
    "sqlalchemy.AsyncConnection": ("sync_connection",),
    "sqlalchemy.AsyncSession": ("sync_session",),
    "sqlalchemy.AsyncTransaction": ("connection",),
    "sqlalchemy.AsyncSessionTransaction": ("session",),
    "sqlalchemy._AsyncSessionContextManager": ("async_session",),
    "sqlalchemy.Session": ("_transaction",),
    "sqlalchemy.Transaction": ("connection",),
    "sqlalchemy.Connection": ("_dbapi_connection",),
    "sqlalchemy.AsyncAdapt_aiosqlite_connection": ("_connection",),
    "aiosqlite.Connection": ("_connection",),
    "sqlite3.Cursor": ("connection",),
    "httpx.Response": ("stream", "_stream", "_httpcore_stream"),
}
_DEEPEST = 24


class HeldResource(NamedTuple):
    resource: object
    # The connection, where the resource is a pool: two frames that show the same one hold one.
    unit: object = None
    # True if only a variable refers to it. The frame may then have borrowed it from its holder.
    is_by_variable: bool = False


def holds_in(frames: list[FrameType], inert: set[int]) -> list[HeldResource]:
    """Return the locks and connections that a stack holds.

    This adds to `inert` the ids of code objects that can hold nothing, and skips those in it.
    """
    holds: list[HeldResource] = []
    if not slots.can_read_with_blocks():
        # Variables alone would show some holders and not others, or only those who borrow.
        return holds
    stacks: set[int] = set()
    for frame in frames:
        code = frame.f_code
        if id(code) in inert:
            continue
        module = module_of(frame)
        if module in ("threading", "asyncio.locks") and code.co_name == "wait":
            # A condition gives its lock up for the time of the wait.
            released = peek(slots.variable(frame, "self"), _cpython.CONDITION_LOCK)
            holds = [hold for hold in holds if hold.resource is not released]
        elif module in _FASTAPIS_STACKS:
            # Dependencies that yield are in these. A variable is quicker to read than a block.
            names = _stack_names(code.co_varnames, code.co_cellvars)
            for name in names:
                if id(stack := slots.variable(frame, name)) not in stacks:
                    stacks.add(id(stack))
                    holds += _of_manager(stack, 1)
            if not names:
                inert.add(id(code))
        elif module == "contextlib" and code.co_name in ("__exit__", "__aexit__"):
            # A stack that is being unwound still holds what it has not come to.
            stack = slots.variable(frame, "self")
            if id(stack) not in stacks and _cpython.EXIT_STACK in kinds(stack):
                holds += _of_manager(stack, 1)
        elif module.partition(".")[0] in _FRAMEWORK_PACKAGES and not is_app_file(code.co_filename):
            inert.add(id(code))
        elif code.co_exceptiontable or is_app_file(code.co_filename):
            holds += _of_frame(frame, module, 0)
    return holds


@functools.cache
def _stack_names(variables: tuple[str, ...], cells: tuple[str, ...]) -> set[str]:
    return {name for name in variables + cells if name.endswith("stack")}


def _of_frame(frame: FrameType, module: str, depth: int) -> Iterator[HeldResource]:
    code, offset = frame.f_code, frame.f_lasti
    if code.co_exceptiontable:
        for slot in code_info(code).open_blocks(offset):
            yield from _of_manager(slots.manager(frame, offset, slot), depth + 1)
    if module == "fastapi.concurrency":
        # It enters a dependency in one thread of the pool and leaves it in another.
        if not _is_entering(frame):
            yield from _of_manager(slots.variable(frame, "cm"), depth + 1)
    elif module.startswith("httpcore") and module.endswith("connection_pool"):
        owner, request = slots.variable(frame, "self"), slots.variable(frame, "pool_request")
        if peek(request, "connection") is not None:
            yield HeldResource(owner, request)
        yield from connections_in(owner)
    elif depth or is_app_file(code.co_filename):
        for name in slots.variable_names(code):
            for hold in connections_in(slots.variable(frame, name)):
                # A library's context manager is as good as a `with` block.
                yield hold._replace(is_by_variable=is_app_file(code.co_filename))


def _is_entering(frame: FrameType) -> bool:
    """Return whether a thread is running the dependency's generator, and so counts its holds."""
    generator = peek(slots.variable(frame, "cm"), "gen")
    return type(generator) is GeneratorType and generator.gi_running


def _of_manager(manager: object, depth: int) -> Iterator[HeldResource]:
    if manager is None or depth > _DEEPEST:
        return
    names = kinds(manager)
    if _cpython.EXIT_STACK in names:
        for _, leave in tuple(peek(manager, _cpython.EXIT_STACK_CALLBACKS) or ()):
            if type(leave) is MethodType or type(leave) is BuiltinMethodType:
                yield from _of_manager(leave.__self__, depth + 1)
    elif _cpython.GENERATOR_MANAGER in names:
        generator, frame = peek(manager, "gen"), None
        if type(generator) is GeneratorType:
            frame = generator.gi_frame
        elif type(generator) is AsyncGeneratorType:
            frame = generator.ag_frame
        while frame is not None:
            yield from _of_frame(frame, module_of(frame), depth)
            generator = generator.gi_yieldfrom if type(generator) is GeneratorType else None
            frame = generator.gi_frame if type(generator) is GeneratorType else None
    elif names & _CONDITIONS:
        yield HeldResource(peek(manager, _cpython.CONDITION_LOCK))
    elif names & _LOCKS:
        yield HeldResource(unwrapped(manager))
    else:
        yield from connections_in(manager)


def unwrapped(lock: object) -> object:
    """Return the real lock behind an anyio lock or semaphore that was made outside a loop."""
    if kinds(lock).isdisjoint(("anyio.Lock", "anyio.Semaphore")):
        return lock
    inner = peek(lock, "_internal_lock") or peek(lock, "_internal_semaphore")
    return lock if inner is None else inner


def connections_in(thing: object, depth: int = 0) -> Iterator[HeldResource]:
    if thing is None or depth > _DEEPEST:
        return
    names = kinds(thing)
    for name in names.intersection(_WRAPPERS):
        yield from connections_in(peek(thing, *_WRAPPERS[name]), depth + 1)
    if "sqlalchemy.SessionTransaction" in names:
        for connection, *_ in list((peek(thing, "_connections") or {}).values()):
            yield from connections_in(connection, depth + 1)
        yield from connections_in(peek(thing, "_parent"), depth + 1)
    elif "sqlalchemy._ConnectionFairy" in names:
        if (connection := peek(thing, "dbapi_connection")) is not None:
            yield HeldResource(peek(thing, "_pool"), thing)
            yield from connections_in(connection, depth + 1)
    elif "psycopg.BaseConnection" in names:
        if (pool := peek(thing, "_pool")) is not None:
            yield HeldResource(pool, thing)
    elif "httpcore.PoolByteStream" in names:
        if peek(thing, "_closed") is False:
            yield HeldResource(peek(thing, "_pool"), peek(thing, "_pool_request"))
    elif "sqlite3.Connection" in names:
        yield HeldResource(thing, thing)

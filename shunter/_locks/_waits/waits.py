"""What a thread or task is waiting for: the very object, read from its innermost frames."""

from types import BuiltinMethodType, FrameType, MethodDescriptorType
from typing import Any, NamedTuple

from ractor_core._internal_api import holder_of

from ... import _cpython
from .._frames import slots
from .._frames.bytecode import code_info
from .._frames.peeking import evaluate, kinds, module_of, peek
from .._frames.stacks import is_app_file
from .._report import WaitKind
from .holds import SEMAPHORES, THREAD_LOCKS, connections_in, unwrapped


class ResourceWait(NamedTuple):
    kind: WaitKind
    # The name of the call that the application made, such as "Lock.acquire".
    call: str
    resource: object
    # Whether the wait has a timeout. A cycle through it may then be a retry that will back off.
    is_timed: bool = False


# By the class of `self` and the method that waits.
_METHODS: dict[tuple[str, str], tuple[WaitKind, str]] = {
    ("threading.Semaphore", "acquire"): ("semaphore", "Semaphore.acquire"),
    ("threading.Event", "wait"): ("signal", "Event.wait"),
    ("threading.Condition", "wait"): ("signal", "Condition.wait"),
    ("threading.Condition", "wait_for"): ("signal", "Condition.wait_for"),
    ("threading.Barrier", "wait"): ("signal", "Barrier.wait"),
    ("threading.Thread", "join"): ("join", "Thread.join"),
    ("concurrent.Future", "result"): ("join", "Future.result"),
    ("concurrent.Future", "exception"): ("join", "Future.exception"),
    ("queue.Queue", "get"): ("queue", "Queue.get"),
    ("queue.Queue", "put"): ("queue", "Queue.put"),
    ("queue.Queue", "join"): ("queue", "Queue.join"),
    ("asyncio.Lock", "acquire"): ("lock", "asyncio.Lock.acquire"),
    ("asyncio.Semaphore", "acquire"): ("semaphore", "asyncio.Semaphore.acquire"),
    ("asyncio.Event", "wait"): ("signal", "asyncio.Event.wait"),
    ("asyncio.Condition", "wait"): ("signal", "asyncio.Condition.wait"),
    ("asyncio.Barrier", "wait"): ("signal", "asyncio.Barrier.wait"),
    ("asyncio.Queue", "get"): ("queue", "asyncio.Queue.get"),
    ("asyncio.Queue", "put"): ("queue", "asyncio.Queue.put"),
    ("asyncio.Queue", "join"): ("queue", "asyncio.Queue.join"),
    ("anyio.Lock", "acquire"): ("lock", "anyio.Lock.acquire"),
    ("anyio.Semaphore", "acquire"): ("semaphore", "anyio.Semaphore.acquire"),
    ("anyio.Event", "wait"): ("signal", "anyio.Event.wait"),
    ("ractor_core.Lock", "acquire"): ("lock", "ractor_core.Lock.acquire"),
    ("ractor_core.Lock", "aacquire"): ("lock", "ractor_core.Lock.acquire"),
    **{
        (f"ractor_core.{cls}", prefix + method): ("ractor", f"{cls}.{method}")
        for cls, methods in (("Ractor", ("join", "value", "take")), ("Port", ("receive", "send")))
        for method in methods
        for prefix in ("", "a")
    },
}
# By the package and the function that takes a connection: the pool's name, and the function below
# it that sleeps. Without that one, it is only making a new connection.
_POOLS = {
    ("sqlalchemy", "_do_get"): ("SQLAlchemy's connection pool", "get"),
    ("psycopg_pool", "getconn"): ("psycopg's connection pool", "wait"),
    ("httpcore", "handle_request"): ("httpx's connection pool", "wait_for_connection"),
    ("httpcore", "handle_async_request"): ("httpx's connection pool", "wait_for_connection"),
}
_FUNCTIONS = {method for _, method in _METHODS}
_RACTOR_CALLS = {"select", "aselect", "yield_", "ayield_"}
_DEADLINES = frozenset({"timeout", "timeout_at", "wait_for", "fail_after", "move_on_after"})


def wait_in(frames: list[FrameType], is_on_thread: bool) -> ResourceWait | None:
    """Return the outermost wait below the application's last line, if there is one."""
    start = len(frames)
    while start and not is_app_file(frames[start - 1].f_code.co_filename):
        start -= 1
    for index in range(start, len(frames)):
        if wait := _library_wait(frames, index):
            if not wait.is_timed and wait.kind in ("lock", "semaphore"):
                return wait._replace(is_timed=_has_deadline(frames))
            return wait
    return _call_into_c(frames[-1]) if frames and is_on_thread else None


def _library_wait(frames: list[FrameType], index: int) -> ResourceWait | None:
    frame = frames[index]
    function, package = frame.f_code.co_name, module_of(frame).partition(".")[0]
    if (package, function) in _POOLS:
        name, sleeper = _POOLS[package, function]
        below = frames[index + 1 : index + 4]
        if any(it.f_code.co_name == sleeper and package in module_of(it) for it in below):
            return ResourceWait("pool", name, slots.variable(frame, "self"), is_timed=True)
    elif package == "ractor_core" and function in _RACTOR_CALLS:
        return ResourceWait("ractor", f"Ractor.{function.removeprefix('a')}", None)
    elif (package, function) == ("aiosqlite", "_execute"):
        return _sqlite_call(slots.variable(frame, "self"))
    elif function in _FUNCTIONS:
        resource = slots.variable(frame, "self")
        for name in kinds(resource):
            if (known := _METHODS.get((name, function))) is None:
                continue
            if name.endswith(".Condition") and _is_retaking(frames[index + 1 :]):
                return None  # The lock's own frame, further in, tells.
            if name.startswith("anyio") and function == "acquire" and _is_passing(frames[index:]):
                return None
            if known[1] == "Port.send" and not _is_asleep(frames[index:]):
                return None
            is_timed = slots.variable(frame, "timeout") is not None
            return ResourceWait(*known, unwrapped(resource), is_timed)
    return None


def _is_retaking(frames: list[FrameType]) -> bool:
    return any(
        frame.f_code.co_name in ("acquire", _cpython.CONDITION_RETAKES_LOCK) for frame in frames
    )


def _is_asleep(frames: list[FrameType]) -> bool:
    return any(frame.f_code.co_name in ("wait", "await_") for frame in frames)


def _is_passing(frames: list[FrameType]) -> bool:
    """Return whether anyio is only yielding to other tasks, as it does even for a free lock."""
    return any("checkpoint" in frame.f_code.co_name for frame in frames)


def _has_deadline(frames: list[FrameType]) -> bool:
    """Guess whether the wait has a timeout. A wrong yes only delays a deadlock's report."""
    return any(not _DEADLINES.isdisjoint(frame.f_code.co_names) for frame in frames[-4:])


def _call_into_c(frame: FrameType) -> ResourceWait | None:
    """Return the wait of a call into C, which has no frame, from the calling instruction."""
    offset = frame.f_lasti
    code = code_info(frame.f_code)
    action = code.action_at(offset)
    if (slot := code.block_being_entered(offset)) is not None:
        return _thread_lock(slots.manager(frame, offset, slot), is_timed=False)
    if action is None or action.method is None:
        # `super().execute(...)` in a cursor of Django's.
        is_django = module_of(frame) == "django.db.backends.sqlite3.base"
        return _sqlite_call(slots.variable(frame, "self")) if is_django else None
    subject, method = evaluate(action.subject, frame), action.method
    callee = subject if method == "__call__" else peek(subject, method)
    if type(callee) is BuiltinMethodType:
        subject, method = callee.__self__, callee.__name__
    elif type(callee) is MethodDescriptorType and frame.f_code.co_name == "enter_context":
        # Before 3.15 an ExitStack takes the method from the class, and passes the manager to it.
        subject, method = slots.variable(frame, "cm"), callee.__name__
    if method in ("acquire", "__enter__", _cpython.CONDITION_RETAKES_LOCK):
        return _thread_lock(subject, action.has_arguments and method == "acquire")
    if method == "get" and "_queue.SimpleQueue" in kinds(subject):
        return ResourceWait("queue", "Queue.get", subject)
    return _sqlite_call(subject) if method.startswith(("execute", "commit")) else None


def _thread_lock(lock: object, is_timed: bool) -> ResourceWait | None:
    if not kinds(lock) & THREAD_LOCKS:
        return None
    call = "RLock.acquire" if "_thread.RLock" in kinds(lock) else "Lock.acquire"
    return ResourceWait("lock", call, lock, is_timed)


def _sqlite_call(thing: object) -> ResourceWait | None:
    for hold in connections_in(thing):
        if "sqlite3.Connection" in kinds(hold.resource):
            return ResourceWait("sqlite", "a SQLite call", hold.resource, is_timed=True)
    return None


def recorded_holder(lock: Any) -> object:
    """Return the holder's thread ident or task, for a kind of lock that records it."""
    names = kinds(lock)
    if "_thread.RLock" in names:
        return _cpython.rlock_owner(lock)
    if "anyio.Lock" in names:
        return peek(lock, "_owner_task")
    if "ractor_core.Lock" in names:
        return holder_of(lock)
    return None


def is_free(lock: Any) -> bool:
    """Return whether the lock can be taken now, so that a wait for it is about to end."""
    names = kinds(lock)
    if "_thread.lock" in names:
        return not lock.locked()
    if "asyncio.Lock" in names:
        return peek(lock, _cpython.ASYNCIO_LOCK_IS_HELD) is False
    value = peek(lock, _cpython.SEMAPHORE_VALUE) if names & SEMAPHORES else None
    return type(value) is int and value > 0


def capacity(resource: object) -> int | None:
    """Return how many can hold a pool or a semaphore at once, or None if that is unknown."""
    if "sqlalchemy.QueuePool" in kinds(resource):
        parts = [peek(resource, "_pool", "maxsize"), peek(resource, "_max_overflow")]
    else:
        sizes = (peek(resource, name) for name in _SIZES)
        parts = [next((size for size in sizes if size is not None), None)]
    return sum(parts) if all(type(part) is int for part in parts) else None


_SIZES = ("_max_size", "_max_connections", *_cpython.BOUNDED_SEMAPHORE_SIZES, "_max_value")

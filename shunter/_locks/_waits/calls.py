"""Names the wait at the end of a stack, for waits that the interlock cannot see."""

import re

from ... import _cpython
from .._report import THREAD_POOL, Stack

_CALLS = {
    ("threading.py", "join"): "Thread.join",
    ("threading.py", "acquire"): "Semaphore.acquire",
    ("threading.py", "wait_for"): "Condition.wait_for",
    ("queue.py", "get"): "Queue.get",
    ("queue.py", "put"): "Queue.put",
    ("queue.py", "join"): "Queue.join",
    ("concurrent/futures/_base.py", "result"): "Future.result",
    ("concurrent/futures/_base.py", "exception"): "Future.exception",
    ("concurrent/futures/_base.py", "result_iterator"): "Executor.map",
    ("concurrent/futures/_base.py", "wait"): "futures.wait",
    ("concurrent/futures/_base.py", "as_completed"): "futures.as_completed",
    ("concurrent/futures/thread.py", "shutdown"): "Executor.shutdown",
    ("subprocess.py", "wait"): "Popen.wait",
    ("subprocess.py", "communicate"): "Popen.communicate",
    ("socket.py", "readinto"): "a socket read",
    ("socket.py", "accept"): "socket.accept",
    ("socket.py", "create_connection"): "socket.create_connection",
    ("ssl.py", "read"): "a socket read",
    ("psycopg/connection.py", "wait"): "a PostgreSQL query",
    ("psycopg/connection_async.py", "wait"): "a PostgreSQL query",
    ("httpcore/_backends/sync.py", "read"): "a socket read",
    ("httpcore/_backends/anyio.py", "read"): "a socket read",
    ("asyncio/locks.py", "wait"): "asyncio.Event.wait",
    ("asyncio/locks.py", "acquire"): "an asyncio lock",
    ("asyncio/queues.py", "get"): "asyncio.Queue.get",
    ("asyncio/queues.py", "put"): "asyncio.Queue.put",
    ("asyncio/queues.py", "join"): "asyncio.Queue.join",
    ("asyncio/tasks.py", "sleep"): "asyncio.sleep",
    ("asyncio/tasks.py", "wait"): "asyncio.wait",
    ("asyncio/taskgroups.py", "__aexit__"): "a task group",
    ("asyncio/streams.py", _cpython.STREAM_READER_WAITS): "a socket read",
}
_RACTOR_WAITS = ("receive", "join", "value", "take", "select", "yield_")
# These waits are built on events. Naming the event would tell the user nothing.
MADE_OF_SIGNALS = frozenset(
    {
        *(THREAD_POOL, "a socket read", "a PostgreSQL query"),
        *("futures.wait", "futures.as_completed", "Executor.map", "Executor.shutdown"),
    }
)
# Event, Barrier and Condition all have a wait(). What it calls tells them apart.
_THREADING_WAITS = {
    "wait": "Event.wait",
    _cpython.BARRIER_WAITS: "Barrier.wait",
    None: "Condition.wait",
}
# Calls into C leave no frame, so only the calling line can name them.
_LINES = (
    (re.compile(r"\bawait\b|^async (with|for)\b"), "an await"),
    (re.compile(r"\bsleep\("), "time.sleep"),
    (re.compile(r"\.acquire\(|^with [\w.]*(lock|mutex)\w*:", re.IGNORECASE), "Lock.acquire"),
    (re.compile(r"\.recv(_into|from)?\("), "a socket read"),
    (re.compile(r"^with\b"), "a with statement"),
)


def name_wait(stack: Stack) -> str | None:
    """Return the name of the outermost waiting call below the application's last line."""
    start = max((index + 1 for index, frame in enumerate(stack) if frame.is_app), default=0)
    calls = [(frame.file, frame.function) for frame in stack[start:]]
    for index, (file, function) in enumerate(calls):
        callee = calls[index + 1][1] if index + 1 < len(calls) else None
        if (file, function) in _CALLS:
            return _CALLS[file, function]
        if file.startswith("ractor_core/") and function.removeprefix("a") in _RACTOR_WAITS:
            return (
                f"{'Port' if file.endswith('port.py') else 'Ractor'}.{function.removeprefix('a')}"
            )
        if (file, function) == ("threading.py", "wait"):
            return _THREADING_WAITS.get(callee)
        if function == "run_sync_in_worker_thread" and callee == "__aenter__":
            # anyio lets other tasks run first even when a thread is free.
            return None if any("checkpoint" in name for _, name in calls[index:]) else THREAD_POOL
    last_line = stack[-1].source if stack and not stack[-1].edited else ""
    return next((name for pattern, name in _LINES if pattern.search(last_line)), None)

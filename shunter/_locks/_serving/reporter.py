"""Gets a worker's report to another process, whatever the worker is doing."""

import asyncio
import contextlib
import logging
import sys
import threading
import time
import weakref
from collections.abc import Iterator

from ractor_core import ClosedError, Port

from .._gathering.capture import capture, with_ractors
from .._gathering.threads import LoopThread
from .._report import Stack, WorkerReport
from . import frozen
from .deadlock_monitor import DeadlockMonitor

# A worker with very many tasks gets longer to report, since late is better than never.
_TIME_PER_TASK = 0.003
# The number of tasks that each worker last reported. Its reporter thread may be busy with a check
# for deadlocks, which also takes time for each task.
_tasks: weakref.WeakKeyDictionary[Port, int] = weakref.WeakKeyDictionary()


def start_reporter(loop: asyncio.AbstractEventLoop, page: str | None = None) -> Port:
    """Start answering `ask` from a thread. Call it on the thread that runs `loop`.

    `page` is the address of /debug/locks, which the log gives with a deadlock.
    """
    frozen.allow_inspection()
    port = Port()
    arguments = (port, LoopThread(loop), page)
    thread = threading.Thread(target=_serve, args=arguments, name="shunter-reporter", daemon=True)
    # debugpy pauses every thread but those marked so, and this one has to say that it has.
    vars(thread).update(pydev_do_not_trace=True, is_pydev_daemon_thread=True)
    thread.start()
    return port


def _serve(port: Port, thread: LoopThread, page: str | None) -> None:
    monitor = DeadlockMonitor(thread.loop, lambda: capture(thread.loop, (), thread.ident), page)
    with contextlib.suppress(ClosedError):
        while True:
            try:
                reply, deadline = port.receive(monitor.check_if_due())
            except TimeoutError:
                continue
            # Requests pile up while the process is frozen, and nobody waits for those any more.
            if time.monotonic() < deadline:
                _answer(reply, thread)


def _answer(reply: Port, thread: LoopThread) -> None:
    try:
        # Send the number of tasks first, so that a slow report is not taken for a frozen process.
        with _frequent_thread_switches():
            reply.send(len(asyncio.all_tasks(thread.loop)))
            reply.send(with_ractors(capture(thread.loop, thread.blocking_stack(), thread.ident)))
    except ClosedError:
        pass
    except Exception:
        logging.getLogger("uvicorn.error").exception("Could not make the report of locks")


@contextlib.contextmanager
def _frequent_thread_switches() -> Iterator[None]:
    """Shorten the interpreter's switch interval while a report is made.

    Reading a source file releases the GIL, and each busy thread would then keep it for 5 ms.
    """
    usual = sys.getswitchinterval()
    sys.setswitchinterval(min(usual, 0.0005))
    try:
        yield
    finally:
        sys.setswitchinterval(usual)


async def ask(port: Port, pid: int, timeout: float = 0.7) -> WorkerReport:
    """Return the report of the worker that `port` came from.

    If the worker does not answer in time, the result is a report with `answered=False`.
    """
    timeout += _tasks.get(port, 0) * _TIME_PER_TASK
    deadline = time.monotonic() + timeout
    stack: Stack = ()
    with contextlib.suppress(Exception), Port() as reply:
        port.send((reply, deadline))
        with contextlib.suppress(TimeoutError):
            tasks = _tasks[port] = await reply.areceive(timeout / 2)
            return await _report(reply, deadline + tasks * _TIME_PER_TASK)
        stack = await frozen.busiest_stack(pid)
        # A worker that was only slow may still make it.
        return await _report(reply, deadline)
    return WorkerReport(pid, answered=False, blocking_stack=stack)


async def _report(reply: Port, deadline: float) -> WorkerReport:
    while True:
        message = await reply.areceive(max(0, deadline - time.monotonic()))
        if isinstance(message, WorkerReport):
            return message

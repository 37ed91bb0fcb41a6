"""Gets a worker's report to another process, whatever the worker is doing."""

import asyncio
import contextlib
import logging
import sys
import threading
import time
from collections.abc import Iterator

from ractor_core import ClosedError, Port

from . import _frozen
from ._capture import capture
from ._frames import StackReader
from ._report import Stack, WorkerReport
from ._threads import loop_callback, raw_stack

# A callback that runs for longer than this counts as blocking its loop.
_LOOP_PATIENCE = 0.2
# For a worker that is alive and has very many owners: a late report is better than none.
_LONGEST_REPORT = 3.0


def start_reporter(loop: asyncio.AbstractEventLoop) -> Port:
    """Start answering `ask` from a thread. Call it on the thread that runs `loop`."""
    _frozen.allow_inspection()
    port = Port()
    arguments = (port, loop, threading.get_ident())
    threading.Thread(target=_serve, args=arguments, name="shunter-reporter", daemon=True).start()
    return port


def _serve(port: Port, loop: asyncio.AbstractEventLoop, loop_thread: int) -> None:
    with contextlib.suppress(ClosedError):
        while True:
            reply, deadline = port.receive()
            # Requests pile up while the process is frozen, and nobody waits for those any more.
            if time.monotonic() < deadline:
                _answer(reply, loop, loop_thread)


def _answer(reply: Port, loop: asyncio.AbstractEventLoop, loop_thread: int) -> None:
    try:
        # A sign of life comes first, so that a long report is not taken for a frozen process.
        with _frequent_thread_switches():
            reply.send(None)
            reply.send(capture(loop, _blocking_stack(loop, loop_thread), loop_thread))
    except ClosedError:
        pass
    except Exception:
        logging.getLogger("uvicorn.error").exception("Could not make the report of locks")


@contextlib.contextmanager
def _frequent_thread_switches() -> Iterator[None]:
    """Reading a source file gives the GIL up, and each busy thread would then keep it for 5 ms."""
    usual = sys.getswitchinterval()
    sys.setswitchinterval(min(usual, 0.0001))
    try:
        yield
    finally:
        sys.setswitchinterval(usual)


def _blocking_stack(loop: asyncio.AbstractEventLoop, loop_thread: int) -> Stack:
    turned = threading.Event()
    before = loop_callback(loop_thread)
    try:
        loop.call_soon_threadsafe(turned.set)
    except RuntimeError:  # The loop is closed.
        return ()
    if turned.wait(_LOOP_PATIENCE):
        return ()
    after = loop_callback(loop_thread)
    # A loop that is only busy has gone on to another callback.
    if before and after and before[0] is after[0]:
        return StackReader().read(raw_stack(after))
    return ()


async def ask(port: Port, pid: int, timeout: float = 0.7) -> WorkerReport:
    """The report of the worker that `port` came from.

    No sign of life within `timeout` is a report too, never an error.
    """
    deadline = time.monotonic() + timeout
    blocking_stack: Stack = ()
    with contextlib.suppress(Exception), Port() as reply:
        port.send((reply, deadline))
        try:
            await reply.areceive(timeout=timeout / 2)
        except TimeoutError:
            blocking_stack = await _frozen.busiest_stack(pid, deadline)
            time_left = 0 if blocking_stack else deadline - time.monotonic()
            await reply.areceive(timeout=max(0, time_left))
        report: WorkerReport = await reply.areceive(timeout=_LONGEST_REPORT)
        return report
    return WorkerReport(pid, answered=False, blocking_stack=blocking_stack)

"""What the main processes of both servers do alike about signals."""

import asyncio
import logging
import signal
import threading
from collections.abc import Awaitable, Callable, Mapping

from .._locks import WorkerReport, render_text

logger = logging.getLogger("uvicorn.error")


def handle_signals(
    handlers: Mapping[int, Callable[[], object]],
    reports: Callable[[], Awaitable[list[WorkerReport]]],
) -> None:
    """Beside these handlers, SIGUSR1 logs the workers' reports. Only a main thread has signals."""
    if threading.current_thread() is not threading.main_thread():
        return
    loop = asyncio.get_running_loop()
    reporting: set[asyncio.Task[None]] = set()

    async def log_reports() -> None:
        # Whoever asks wants to see it, whatever the log level.
        level = max(logger.getEffectiveLevel(), logging.WARNING)
        logger.log(level, "%s", render_text(await reports()).rstrip())

    def report() -> None:
        reporting.add(task := loop.create_task(log_reports()))
        task.add_done_callback(reporting.discard)

    for number, handler in {**handlers, signal.SIGUSR1: report}.items():
        loop.add_signal_handler(number, handler)

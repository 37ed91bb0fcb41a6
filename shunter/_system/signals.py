"""What the main processes of both servers do alike about signals."""

import asyncio
import logging
import signal
import threading
from collections.abc import Awaitable, Callable, Mapping

from .._locks import WorkerReport, render_text
from .terminal import HangUpDetector

logger = logging.getLogger("uvicorn.error")


def handle_signals(
    handlers: Mapping[int, Callable[[], object]],
    on_hang_up: Callable[[], object],
    reports: Callable[[], Awaitable[list[WorkerReport]]],
) -> None:
    """Install these handlers, and also log the workers' reports at SIGUSR1.

    A SIGHUP that comes from a closing terminal calls `on_hang_up` in place of its handler, unless
    the server runs under nohup. Outside the main thread, which alone has signals, it does nothing.
    """
    if threading.current_thread() is not threading.main_thread():
        return
    loop = asyncio.get_running_loop()
    reporting: set[asyncio.Task[None]] = set()

    async def log_reports() -> None:
        # Whoever asks wants to see it, whatever the log level.
        level = max(logger.getEffectiveLevel(), logging.WARNING)
        logger.log(level, "%s", render_text(await reports()).rstrip())

    def report() -> None:
        if handler := handlers.get(signal.SIGUSR1):
            handler()
        reporting.add(task := loop.create_task(log_reports()))
        task.add_done_callback(reporting.discard)

    is_under_nohup = signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
    hang_ups = HangUpDetector(
        handlers[signal.SIGHUP], (lambda: None) if is_under_nohup else on_hang_up
    )
    own = {signal.SIGHUP: hang_ups.on_sighup, signal.SIGUSR1: report}
    for number, handler in [*handlers.items(), *own.items()]:
        loop.add_signal_handler(number, handler)

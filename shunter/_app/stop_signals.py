"""SIGINT and SIGTERM in a worker. The application sees them as it would under uvicorn.

The main process decides when a worker leaves, because these signals often go to the whole process
group. But an application may have a handler of its own, or watch uvicorn's as sse-starlette does,
in order to end its long requests. So a worker that is told to leave also raises the signal.
"""

import asyncio
import contextlib
import logging
import signal
from collections.abc import Callable
from typing import Any

from .._uvicorn import SignalReceiver
from .children import let_forks_be_terminated

logger = logging.getLogger("uvicorn.error")

# A worker that has not acknowledged the order to raise a signal in this time is sent the signal.
BLOCKED_SECONDS = 1.0
_SIGNALS = (signal.SIGINT, signal.SIGTERM)
# A callback of loop.add_signal_handler() has run after this many turns of the loop.
_TURNS_TO_A_CALLBACK = 3


class StopSignals:
    """Receives SIGINT and SIGTERM in a worker, and passes them on to the application."""

    def __init__(self) -> None:
        """Install the handlers. Call it before the application is imported."""
        self._receiver = SignalReceiver()
        self._displaced: dict[int, Any] = {}
        # The signal that the application was given as the worker began to leave.
        self._delivered: int | None = None
        for number in _SIGNALS:
            signal.signal(number, self._receiver.handle_exit)
        let_forks_be_terminated()

    @property
    def wants_to_leave(self) -> bool:
        """Whether a signal has come that did not come with the main process's order to leave."""
        return self._receiver.should_exit and self._delivered is None

    def call_on_signal(self, callback: Callable[[], object]) -> None:
        """Set a callback for each stop signal. It runs inside the signal handler."""
        self._receiver.on_signal = callback

    def displace_handlers(self) -> None:
        """Put off the handlers that the import has set until `call_displaced_handler`."""
        for number in _SIGNALS:
            self._displaced[number] = signal.signal(number, self._receiver.handle_exit)

    def call_displaced_handler(self) -> None:
        number = self._receiver.received or self._delivered
        if number is not None and callable(handler := self._displaced.get(number)):
            with contextlib.suppress(SystemExit, KeyboardInterrupt):  # the worker is about to exit
                handler(number, None)

    async def deliver(self, number: int) -> None:
        """Raise the signal, unless the application has had one already."""
        has_had_one = self._receiver.should_exit or self._delivered is not None
        self._delivered = self._delivered or number
        if has_had_one:
            return
        handler = signal.getsignal(number)
        if callable(handler):  # the default action would kill the worker
            try:
                signal.raise_signal(number)
            except Exception:
                logger.exception("The application's signal handler failed")
        if handler != self._receiver.handle_exit:
            for _ in range(_TURNS_TO_A_CALLBACK):
                await asyncio.sleep(0)

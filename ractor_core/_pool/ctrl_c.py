"""Noticing a Ctrl-C that raises no KeyboardInterrupt."""

import signal


def presses_under_asyncio() -> int:
    """How often Ctrl-C has been pressed during the current `asyncio.run`, or 0 outside one.

    At the first press asyncio only cancels the main task. That does not end a blocking wait, and
    asyncio has no public way to tell it from any other cancellation.
    """
    handler = getattr(signal.getsignal(signal.SIGINT), "func", None)
    return getattr(getattr(handler, "__self__", None), "_interrupt_count", 0)

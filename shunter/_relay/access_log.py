"""Which process logs a request. A worker logs those that reach the app, so that the app's filters
and handlers apply, in the request's context. The main ractor logs only what it answers itself."""

import contextvars
import logging

from .._uvicorn import HANDSHAKE_RECORD

# In the main ractor: whether the current request is a worker's to log.
is_left_to_a_worker = contextvars.ContextVar("is_left_to_a_worker", default=False)


def is_for_main_to_log(record: logging.LogRecord) -> bool:
    """Filter uvicorn's loggers. It also leaves out the requests of the refresh script."""
    if record.name != "uvicorn.access":
        return not (is_left_to_a_worker.get() and str(record.msg).startswith(HANDSHAKE_RECORD))
    arguments = record.args if isinstance(record.args, tuple) else ()
    is_refresh = len(arguments) > 2 and "/__shunter__/" in str(arguments[2])
    return not (is_left_to_a_worker.get() or is_refresh)

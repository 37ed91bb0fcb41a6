"""/debug/locks: who holds what, who waits for whom, and what to do about it.

Workers import this before the application, so it loads no third-party module until a page is drawn.
"""

from ._endpoint import DebugLocksMiddleware, LocksEndpoint
from ._report import ReloadRecord, WorkerReport
from ._reporter import ask, start_reporter
from ._text import render_text
from ._threads import in_debugger

__all__ = [
    "DebugLocksMiddleware",
    "LocksEndpoint",
    "ReloadRecord",
    "WorkerReport",
    "ask",
    "in_debugger",
    "render_text",
    "start_reporter",
]

"""/debug/locks: who holds what, who waits for whom, and what to do about it.

Workers import this before the application, so it loads no third-party module until a page is drawn.
"""

from ._endpoint import DebugLocksMiddleware, LocksEndpoint
from ._importing import ImportReports, reporting_while_importing
from ._report import ReloadRecord, WorkerReport
from ._reporter import ask, start_reporter
from ._text import render_text
from ._threads import in_debugger

__all__ = [
    "DebugLocksMiddleware",
    "ImportReports",
    "LocksEndpoint",
    "ReloadRecord",
    "WorkerReport",
    "ask",
    "in_debugger",
    "render_text",
    "reporting_while_importing",
    "start_reporter",
]

"""/debug/locks: who holds what, who waits for whom, and what to do about it.

Each folder imports only those before it: _frames, _waits, _gathering, _judging, _showing, _serving.

Workers import this before the application, so it loads no third-party module.
"""

from ._gathering.threads import in_debugger
from ._report import ReloadRecord, WorkerReport, most_relevant_frame
from ._serving.endpoint import (
    DebugLocksMiddleware,
    LocksEndpoint,
    is_for_a_locks_page,
    report_this_process,
    send_locks_page,
)
from ._serving.importing import ImportReports, reporting_while_importing
from ._serving.reporter import ask, start_reporter
from ._showing.as_text import render_text

__all__ = [
    "DebugLocksMiddleware",
    "ImportReports",
    "LocksEndpoint",
    "ReloadRecord",
    "WorkerReport",
    "ask",
    "in_debugger",
    "is_for_a_locks_page",
    "most_relevant_frame",
    "render_text",
    "report_this_process",
    "reporting_while_importing",
    "send_locks_page",
    "start_reporter",
]

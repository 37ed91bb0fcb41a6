"""Makes this process's report."""

import os
import time

from .. import _process
from ._frames import StackReader
from ._report import Owner, WorkerReport
from ._threads import in_debugger
from ._waits import name_wait


def capture() -> WorkerReport:
    return WorkerReport(os.getpid(), (), in_debugger())

"""Gives Shunter's packages the standard library as CPython has it on Windows.

A process runs this if its folder is on PYTHONPATH. An `import` in one of our packages then gets a
view of the module, which lacks what Windows lacks. All other code gets the real module, and paths
and the kernel stay this system's. So a pass here is no test of Windows itself.
"""

import builtins
import functools
import os
import re
import sys
import types

PACKAGES = {"executor", "interlock", "ractor_core", "reloader", "shunter"}
ABSENT_MODULES = {
    *("fcntl", "grp", "posix", "pty", "pwd", "readline", "resource", "termios", "tty"),
    *("_posixshmem", "_posixsubprocess", "inotify_simple", "uvloop"),
}
SIGNALS = (
    r"SIG(?!(ABRT|FPE|ILL|INT|SEGV|TERM|_DFL|_IGN)$).*|ITIMER_.*|[gs]etitimer|pthread_.*|alarm"
    r"|pause|pidfd_.*|sig(interrupt|pending|timedwait|wait|waitinfo)"
)
SOCKETS = r"AF_UNIX|CMSG_.*|SCM_.*|MSG_(CMSG_CLOEXEC|DONTWAIT|NOSIGNAL)|SO_REUSEPORT|\w+_fds"
# For each module, a pattern for the names that the documentation gives only to Unix.
ABSENT_NAMES = {
    "os": (
        r"fork.*|register_at_fork|posix_.*|environb|getenvb|(get|set)(e?[ug]id|pgid|pgrp|sid)"
        r"|killpg|mkfifo|nice|openpty|p(read|write)v?|(read|write)v|pipe2|memfd_create|eventfd.*"
        r"|pidfd_open|sched_.*|statvfs|sysconf|tc[gs]etpgrp|ttyname|uname|wait[34]?|waitid|lockf"
        r"|W[A-Z]+|O_(ACCMODE|CLOEXEC|DIRECTORY|NOCTTY|NOFOLLOW|NONBLOCK|PATH|TMPFILE)"
    ),
    "signal": SIGNALS,
    "_signal": SIGNALS,
    "socket": SOCKETS,
    "_socket": SOCKETS,
    "select": r"e?poll|kqueue|kevent|E?POLL.*|PIPE_BUF",
    "time": r"clock_.*|CLOCK_.*|tzset|pthread_.*",
    "mmap": r"(MAP|PROT|MADV)_.*",
    "faulthandler": r"(un)?register",
}


def load_library(name, *_, **__):
    raise TypeError(f"Windows has no library {name!r}")


OTHER_VALUES = {
    "sys": {"platform": "win32"},
    "os": {"name": "nt"},
    "ctypes": {"CDLL": load_library, "PyDLL": load_library},
}


@functools.cache
def view_of(module):
    absent = re.compile(ABSENT_NAMES.get(module.__name__, "")).fullmatch
    values = OTHER_VALUES.get(module.__name__, {})

    class View(types.ModuleType):
        def __getattribute__(self, name):
            if absent(name):
                raise AttributeError(f"module {module.__name__!r} has no {name!r} on Windows")
            return values[name] if name in values else getattr(module, name)

        def __setattr__(self, name, value):
            setattr(module, name, value)

    return View(module.__name__)


def import_as_on_windows(name, globals=None, locals=None, fromlist=(), level=0):
    is_ours = not level and str((globals or {}).get("__name__")).partition(".")[0] in PACKAGES
    if is_ours and name in ABSENT_MODULES:
        raise ModuleNotFoundError(f"No module named {name!r} on Windows", name=name)
    module = plain_import(name, globals, locals, fromlist, level)
    return view_of(module) if is_ours and name in {*ABSENT_NAMES, *OTHER_VALUES} else module


if sys.platform != "win32":
    plain_import, builtins.__import__ = builtins.__import__, import_as_on_windows
    # From Python 3.12 on this is written in C there, and does not call os.stat.
    os.path.exists = functools.partial(os.access, mode=os.F_OK)

"""Makes our packages take the branches that they have for systems other than Linux.

With NOT_LINUX=1, tests/conftest.py runs this and puts its folder on PYTHONPATH, so that every
process of the run has it. The kernel is still Linux, so a pass says nothing of any other's.
"""

import _signal
import _socket
import errno
import fcntl
import os
import select
import signal
import struct
import sys

PACKAGES = ("ractor_core", "shunter", "reloader", "executor", "interlock")
F_PUNCHHOLE, FALLOC_FL_PUNCH_HOLE_KEEP_SIZE = 99, 3
LINUX_ONLY = {
    os: ("memfd_create", "eventfd", "pidfd_open", "sched_getaffinity"),
    signal: ("SIGRTMIN", "SIGRTMAX"),
    _signal: ("SIGRTMIN", "SIGRTMAX"),
    _socket: ("MSG_CMSG_CLOEXEC", "MSG_NOSIGNAL"),
    select: ("epoll",),
}


def caller_is_ours():
    caller = sys._getframe(1).f_back
    return bool(caller) and str(caller.f_globals.get("__name__")).partition(".")[0] in PACKAGES


def missing_from_sys(name):
    """Linux to libraries, whose compiled parts were built for it, and another system to us."""
    if name != "platform":
        raise AttributeError(f"module 'sys' has no attribute {name!r}")
    return "darwin" if caller_is_ours() else "linux"


def hide_proc(event, arguments):
    if event in ("open", "os.listdir", "os.scandir"):
        path = arguments[0]
        if isinstance(path, str) and path.startswith("/proc/") and caller_is_ours():
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), path)


def control_file(fd, command, *arguments, usual=fcntl.fcntl):
    """Linux has no F_PUNCHHOLE, and does its job by another call."""
    if command != F_PUNCHHOLE:
        return usual(fd, command, *arguments)
    import ctypes

    *_, start, size = map(ctypes.c_int64, struct.unpack("IIqq", *arguments))
    return ctypes.CDLL(None).fallocate(fd, FALLOC_FL_PUNCH_HOLE_KEEP_SIZE, start, size)


def running_this_first(start):
    """The keeper is started without `site`, and a template may have another PYTHONPATH."""

    def start_program(path, command, *arguments, **options):
        if caller_is_ours() and "-c" in command:
            command, at = list(command), command.index("-c") + 1
            first = (
                "from _frozen_importlib_external import SourceFileLoader as L;"
                f" exec(L('_', {__file__!r}).get_code('_'), {{'__file__': {__file__!r}}})"
            )
            command[at] = f"{first}; {command[at]}"
        return start(path, command, *arguments, **options)

    return start_program


if vars(sys).get("platform") == "linux":
    del sys.platform
    sys.__getattr__ = missing_from_sys
    sys.addaudithook(hide_proc)
    fcntl.fcntl = control_file
    os.posix_spawn, os.execve = map(running_this_first, (os.posix_spawn, os.execve))
    for module, names in LINUX_ONLY.items():
        for name in names:
            vars(module).pop(name, None)

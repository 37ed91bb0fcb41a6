"""Reads a stack out of a process in which C code holds the GIL, so that no Python can run.

faulthandler writes it from a signal handler, into a file in memory that the reader finds through
/proc. That needs Linux; elsewhere a frozen worker is only reported as silent.
"""

import asyncio
import contextlib
import faulthandler
import os
import re
import signal
import sys

from .._frames.stacks import StackReader
from .._report import Stack

_FILE_NAME = "shunter-stack"
_FRAME = re.compile(r'^  File "(.*)", line (\d+) in (.*)$', re.MULTILINE)
_ESCAPE = re.compile(r"\\x[0-9a-f]{2}|\\u[0-9a-f]{4}|\\U[0-9a-f]{8}")


def _signal_number() -> int:
    if sys.platform == "linux":
        # Applications use SIGUSR1 and SIGUSR2, and must not have their handlers run by a page view.
        return signal.SIGRTMAX - 3
    raise OSError("only Linux can signal one thread of another process")


def allow_inspection() -> None:
    if sys.platform == "linux" and hasattr(os, "memfd_create"):
        with contextlib.suppress(OSError):
            # Only the thread that takes the signal: walking another's frames while it runs can
            # crash the process.
            faulthandler.register(_signal_number(), os.memfd_create(_FILE_NAME), all_threads=False)


async def busiest_stack(pid: int) -> Stack:
    """Return the stack of the thread that uses the most CPU, or () if none comes promptly."""
    # The file also proves that the process handles the signal, which would otherwise end it.
    with contextlib.suppress(OSError), open(_find_file(pid), encoding="latin-1") as file:
        before = _cpu_ticks(pid)
        await asyncio.sleep(0.06)
        used = {thread: ticks - before.get(thread, 0) for thread, ticks in _cpu_ticks(pid).items()}
        busiest = max(used, key=lambda thread: (used[thread], thread == pid), default=pid)
        file.seek(0, os.SEEK_END)
        # Given a thread's id, Linux delivers the signal to that thread.
        os.kill(busiest, _signal_number())
        dump = ""
        for _ in range(8):
            await asyncio.sleep(0.02)
            if not (more := file.read()) and dump.endswith("\n"):
                break
            dump += more
        return _parse(dump)
    return ()


def _find_file(pid: int) -> str:
    with os.scandir(f"/proc/{pid}/fd") as entries:
        for entry in entries:
            with contextlib.suppress(OSError):
                if os.readlink(entry.path).startswith(f"/memfd:{_FILE_NAME} "):
                    return entry.path
    raise FileNotFoundError(_FILE_NAME)


def _cpu_ticks(pid: int) -> dict[int, int]:
    ticks = {}
    for thread in os.listdir(f"/proc/{pid}/task"):
        with contextlib.suppress(OSError), open(f"/proc/{pid}/task/{thread}/stat", "rb") as file:
            user, system = file.read().rpartition(b")")[2].split()[11:13]
            ticks[int(thread)] = int(user) + int(system)
    return ticks


def _parse(dump: str) -> Stack:
    def unescape(text: str) -> str:
        return _ESCAPE.sub(lambda escape: chr(int(escape[0][2:], 16)), text)

    # Two readers at once make two dumps.
    first = dump.removeprefix("Stack").partition("\nStack")[0]
    frames = [(unescape(f), int(line), unescape(name)) for f, line, name in _FRAME.findall(first)]
    return StackReader().read(reversed(frames))

"""The processes that an application starts in a worker."""

import atexit
import os
import signal
import sys
import threading

from .. import _cpython
from .._libraries import reloader_internals

_GRACE_SECONDS = 0.5


def let_forks_be_terminated() -> None:
    """Give SIGTERM its default action in each process that the application forks.

    Such a process would inherit the worker's handler, which only takes note of the signal.
    """
    forking = threading.local()

    def block() -> None:
        # Python forgets a signal that it catches in the child before the child's hooks have run.
        forking.mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])

    def unblock() -> None:
        if signal.SIGTERM not in forking.mask:
            signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGTERM])

    def in_child() -> None:
        if not reloader_internals.is_unobserved():  # as the fork of a checkpoint is
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
        unblock()

    os.register_at_fork(before=block, after_in_parent=unblock, after_in_child=in_child)


def mind_children_at_exit() -> None:
    """Register multiprocessing's exit handler, which waits for child processes.

    The server has imported multiprocessing already, and a ractor does not inherit exit handlers.
    Call this before the import, so that the application's own handlers run first.
    """
    if handler := _cpython.exit_handler_of_multiprocessing():
        atexit.register(handler)


def end_children_at_exit() -> None:
    """Terminate child processes at exit instead of waiting: a reload has made them obsolete."""
    mind_children_at_exit()
    atexit.register(_end_children)


def _end_children() -> None:
    process = sys.modules.get("multiprocessing.process")
    if process is None or not process.active_children():
        return
    ending = threading.Thread(target=_cpython.shut_executors_down, daemon=True)
    ending.start()
    ending.join(_GRACE_SECONDS)
    for child in process.active_children():
        child.terminate()
    for child in process.active_children():
        child.join(_GRACE_SECONDS)
        child.kill()

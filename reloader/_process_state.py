"""State that belongs to the whole process, much of it kept in C where no reference shows it."""

import atexit
import builtins
import contextvars
import gc
import locale
import logging
import os
import random
import signal
import socket
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterable

ENVIRONMENT = "the environment"
THREADS = "the running threads"
FILES = "the open files and sockets"
LOGGING = "the logging setup"
_RANDOM = "the random number generator"
_WARNINGS = "the warning filters"
_EXIT_HANDLERS = "the exit handlers"
_CONTEXT = "a context variable"

# A library imported after one of these has changed is still the same library. (One imported
# after a change to the environment is not, but that change can be replayed.)
UNSEEN_BY_IMPORTS = {ENVIRONMENT, FILES, LOGGING, _RANDOM, _WARNINGS, _EXIT_HANDLERS, _CONTEXT}

ProcessState = dict[str, object]

_listdir = os.listdir
_SIGNALS = [signal.SIGINT, signal.SIGTERM] + [
    getattr(signal, name) for name in ("SIGHUP", "SIGALRM", "SIGCHLD") if hasattr(signal, name)
]


def _loggers() -> list[logging.Logger]:
    known = list(logging.root.manager.loggerDict.values())
    return [logging.root, *(logger for logger in known if isinstance(logger, logging.Logger))]


def _logging() -> object:
    # A logger that was only asked for is as good as none.
    return logging.root.manager.disable, [
        (logger.name, logger.level, logger.propagate, *logger.handlers, *logger.filters)
        for logger in _loggers()
        if logger.level or logger.handlers or logger.filters or not logger.propagate
    ]


def _open_files() -> object:
    try:
        return frozenset(_listdir("/dev/fd"))
    except OSError:
        return None


def _working_directory() -> object:
    try:
        return os.getcwd()
    except OSError:
        return None


def _decimal_context() -> object:
    decimal = sys.modules.get("decimal")
    context = decimal.getcontext() if hasattr(decimal, "getcontext") and decimal else None
    return (context.prec, context.rounding) if context else (28, "ROUND_HALF_EVEN")


def _patchable() -> object:
    modules = (builtins, socket, time, threading)
    return gc.get_referents(*map(vars, modules))


def _raw_environment() -> object:
    # Copying os.environ itself decodes every entry, which takes a hundred times as long.
    return dict(getattr(os.environ, "_data", os.environ))


_LASTING: dict[str, Callable[[], object]] = {
    ENVIRONMENT: _raw_environment,
    LOGGING: _logging,
    "which loggers are disabled": lambda: [logger for logger in _loggers() if logger.disabled],
    "the working directory": _working_directory,
    "the import system": lambda: (*sys.path, *sys.meta_path, *sys.path_hooks),
    "the interpreter's settings": lambda: (
        sys.getrecursionlimit(), sys.excepthook, sys.stdout, sys.stderr, *sys.argv,
        socket.getdefaulttimeout(), locale.setlocale(locale.LC_ALL),
    ),
}  # fmt: skip
# Serving requests changes these as a matter of course, so they only say something of an import.
_PASSING: dict[str, Callable[[], object]] = {
    THREADS: lambda: frozenset(threading.enumerate()),
    FILES: _open_files,
    _WARNINGS: lambda: list(warnings.filters),
    _EXIT_HANDLERS: atexit._ncallbacks,
    "the signal handlers": lambda: list(map(signal.getsignal, _SIGNALS)),
    "the decimal context": _decimal_context,
    _CONTEXT: lambda: {key: id(value) for key, value in contextvars.copy_context().items()},
    "the standard library": _patchable,
}


def lasting_state() -> ProcessState:
    return {name: read() for name, read in _LASTING.items()}


def whole_state(is_seeded: bool = False) -> ProcessState:
    """Random numbers only repeat, and so only matter, in a project that seeds them."""
    state = lasting_state() | {name: read() for name, read in _PASSING.items()}
    state[_RANDOM] = random.getstate() if is_seeded else None
    return state


def differences(before: ProcessState, after: ProcessState) -> list[str]:
    return [name for name, value in before.items() if not is_unchanged(value, after[name])]


def is_unchanged(before: object, after: object) -> bool:
    if isinstance(before, frozenset) and isinstance(after, frozenset):
        return after <= before  # a thread or a file that has gone was someone else's
    return before == after


def environment_changes(
    before: ProcessState, after: ProcessState
) -> Iterable[tuple[str, str | None]]:
    old, new = before[ENVIRONMENT], after[ENVIRONMENT]
    assert isinstance(old, dict)
    assert isinstance(new, dict)
    for key in {key for key, _ in old.items() ^ new.items()}:
        yield os.fsdecode(key), os.environ.get(os.fsdecode(key))

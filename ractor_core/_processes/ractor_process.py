"""A ractor's own process, from the fork to the exit."""

from __future__ import annotations

import atexit
import contextlib
import logging
import marshal
import os
import sys
import traceback
from collections.abc import Callable
from types import CoroutineType
from typing import Any

from .. import _cpython
from .._logs import settings as log_settings
from .._logs import warning_filters
from .._messages.buffer import Buffer
from .._messages.copying import Encoder, decode
from .._messages.failures import exit_code, pack_error, summarize, without_our_frames
from .._ractors import preamble, process_settings
from .._ractors.descendants import answer_stack_requests
from .._ractors.ractor import become_current
from .._transport.keeper_link import link
from .._transport.mailbox import MAILBOX_DESCRIPTORS, Mailbox
from .._waiting.interrupts import interruptible, uninterruptible

# The pid and label of the ractor that this process now is. After a fork from a checkpoint, that is
# not the ractor that `run_ractor` began as.
_pid, _label = 0, ""


@uninterruptible
def run_ractor(fork: int) -> int:
    """Run the ractor's function, report its outcome to the keeper, and return the exit code."""
    forget_exit_handlers()
    packed_preamble, task = _begin(fork)
    report: tuple[Any, ...]
    try:
        function, arguments = _unpack(packed_preamble, task)
        del task
        value = _run(function, arguments)
        # Nothing here will use a returned Buffer again, so it need not be copied.
        encoder = Encoder(moving=True) if type(value) is Buffer else Encoder()
        report, code = ("return", encoder.pack(-link.me, encoder.pickle(value))), 0
    except BaseException as error:
        without_our_frames(error)
        text = "" if isinstance(error, SystemExit) else "".join(traceback.format_exception(error))
        unnoticed = text and f"Nobody has joined {_label}, which failed:\n{text}"
        report, code = ("fail", summarize(error), pack_error(error), unnoticed), exit_code(error)
    _cpython.run_exit_handlers()
    flush_output()
    if os.getpid() == _pid:  # Not in the application's own fork, which has come back here too.
        link.tell(*report)
    return code


@uninterruptible
def resume_as_ractor(fork: int) -> Any:
    """In a fork of a template that a ractor left: call the function, and return its value."""
    try:
        function, arguments = _unpack(*_begin(fork))
        return _run(function, arguments)
    except BaseException as error:  # The code that called leave_template must not see it.
        link.tell_if_connected("fail", summarize(error), pack_error(without_our_frames(error)), "")
        flush_output()
        os._exit(exit_code(error))


def _begin(fork: int) -> tuple[bytes | None, bytes]:
    global _pid, _label
    _pid = os.getpid()
    answer, descriptors = link.fetch("forked", fork, _pid)
    if answer is None:
        os._exit(1)
    link.me, order = answer
    (name, function), settings, streams, reporting, packed_preamble, task = marshal.loads(order)
    if settings:
        process_settings.adopt(settings)
    for fd, stream in zip(streams, descriptors[MAILBOX_DESCRIPTORS:], strict=True):
        os.dup2(stream.fd, fd)
    _label = become_current(name, function, Mailbox(link.me, *descriptors[:MAILBOX_DESCRIPTORS]))
    if reporting:  # A server's worker has none.
        log_settings.adopt(*reporting[0])
        warning_filters.adopt(reporting[1])
        answer_stack_requests()
    return packed_preamble, task


def _unpack(packed_preamble: bytes | None, task: bytes) -> Any:
    if packed_preamble:
        preamble.run(packed_preamble)
    return decode(task)


@interruptible
def _run(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    value = function(*arguments)
    if isinstance(value, CoroutineType):
        import asyncio

        return asyncio.run(value)
    return value


def forget_exit_handlers() -> None:
    """Drop inherited exit handlers, which would remove things that the template still uses."""
    _cpython.clear_exit_handlers()
    atexit.register(logging.shutdown)


def flush_output() -> None:
    for stream in (sys.stdout, sys.stderr, sys.__stdout__, sys.__stderr__):
        with contextlib.suppress(Exception):
            stream.flush()  # type: ignore[union-attr]

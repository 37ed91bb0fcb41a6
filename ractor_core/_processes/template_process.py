"""A template's own process: it carries out the keeper's orders, and reaps the ractors it forks."""

from __future__ import annotations

import contextlib
import gc
import io
import marshal
import os
import select
import signal
import sys
from typing import Any, NoReturn

from .. import _cpython
from .._cpython import plain_signal
from .._errors import RactorError
from .._messages.copying import decode, encode_for
from .._messages.failures import pack_error, summarize, without_our_frames
from .._ractors import process_settings
from .._transport.descriptors import Descriptor
from .._transport.keeper_link import link
from .._transport.mailbox import MAILBOX_DESCRIPTORS, Mailbox, Reader
from .._transport.protocol import (
    CONTROL_FD,
    CONTROL_TYPE,
    FIRST_MAILBOX_FD,
    GROUP_SIGNALS,
    LIFELINE_FD,
    Channel,
    do_nothing,
)
from .ractor_process import flush_output, run_ractor


class TemplateProcess:
    def __init__(
        self, template: int, orders: Mailbox, lifeline: int, handlers: dict[signal.Signals, Any]
    ) -> None:
        """The template ignores the signals in `handlers`, and gives its ractors those handlers."""
        link.rename(template)
        self._orders = Reader(orders)
        self._lifeline = lifeline
        self._signalled, self._wakeup = os.pipe()
        os.set_blocking(self._wakeup, False)
        self._forks: dict[int, int] = {}  # The keeper's number for each, by pid.
        self._in_a_call = False
        self._pid = os.getpid()
        on_child = plain_signal.getsignal(signal.SIGCHLD) or plain_signal.SIG_DFL
        self._handlers = {**handlers, signal.SIGCHLD: on_child}
        for number in self._handlers:
            signal.signal(number, self._on_signal)
        self._their_wakeup = signal.set_wakeup_fd(self._wakeup, warn_on_full_buffer=False)

    def serve(self) -> int:
        """Carry out orders until the template is closed, and then exit.

        This returns only in each newly forked process, with the keeper's number for that fork.
        """
        try:
            while (order := self._next_order())[0] != "close":
                if order[0] == "adopt":
                    process_settings.adopt(order[1])
                elif order[0] == "call":
                    self._call(*order[1:])
                elif self._fork(order[1]):
                    return int(order[1])
        except RactorError:
            self._kill_ractors()  # With the keeper gone, nobody else would when main ends.
        flush_output()
        os._exit(0)

    def _kill_ractors(self) -> None:
        for pid in self._forks:
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)

    def _next_order(self) -> Any:
        while True:
            self._reap(-1)
            if self._orders.queue or self._orders.read_or_reset():
                return marshal.loads(self._orders.queue.popleft())
            poller = select.poll()
            for fd in (self._orders.mailbox.notifier.fd, self._lifeline, self._signalled):
                poller.register(fd, select.POLLIN)
            ready = dict(poller.poll())
            if self._lifeline in ready:
                raise RactorError("the keeper has ended")
            if self._signalled in ready:
                os.read(self._signalled, 4096)

    def _on_signal(self, number: int, frame: object) -> None:
        if number == signal.SIGCHLD and self._in_a_call and os.getpid() == self._pid:
            for pid in list(self._forks):  # Only ours: the call may wait for children of its own.
                self._reap(pid)

    def _reap(self, which: int) -> None:
        with contextlib.suppress(ChildProcessError):
            while (ended := os.waitpid(which, os.WNOHANG))[0]:
                if fork := self._forks.pop(ended[0], None):
                    link.tell_if_connected("reaped", fork, os.waitstatus_to_exitcode(ended[1]))

    def _call(self, call: int, task: bytes) -> None:
        self._in_a_call = True
        self._on_signal(signal.SIGCHLD, None)
        try:
            function, arguments = decode(task)
            how, result = "", encode_for(link.me, function(*arguments))
        except BaseException as error:
            how, result = summarize(error), pack_error(without_our_frames(error))
        self._in_a_call = False
        if os.getpid() != self._pid:
            os._exit(0)
        for number in self._handlers:
            if (theirs := plain_signal.signal(number, self._on_signal)) != self._on_signal:
                self._handlers[number] = plain_signal.SIG_DFL if theirs is None else theirs
        signal.set_wakeup_fd(self._wakeup, warn_on_full_buffer=False)
        flush_output()
        link.tell("called", call, how, result)

    def _fork(self, fork: int) -> bool:
        """Fork a process for a ractor. Return True in the new process, else False."""
        gc.freeze()  # A collection in the ractor would write to, and so copy, every shared page.
        mask = plain_signal.pthread_sigmask(signal.SIG_BLOCK, self._handlers)
        link.forking_a_ractor = True
        pid = None
        try:
            pid = _cpython.fork()
        except OSError as error:
            link.tell("fork_failed", fork, str(error))
        if pid:
            self._forks[pid] = fork
        elif pid == 0:
            self._stop_being_a_template()
        link.forking_a_ractor = False
        plain_signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        return pid == 0

    def _stop_being_a_template(self) -> None:
        signal.set_wakeup_fd(self._their_wakeup)
        for number, handler in self._handlers.items():
            plain_signal.signal(number, handler)
        for fd in (self._lifeline, self._signalled, self._wakeup):
            os.close(fd)
        del self._orders
        link.rename(None)


def serve(template: int, main: int) -> NoReturn:
    """Run a template in a fresh interpreter. This is the entry point that the keeper starts."""
    mailbox_fds = range(FIRST_MAILBOX_FD, FIRST_MAILBOX_FD + MAILBOX_DESCRIPTORS)
    for fd in (CONTROL_FD, LIFELINE_FD, *mailbox_fds):
        os.set_inheritable(fd, False)
    link.become(template, main, Channel(CONTROL_FD, CONTROL_TYPE))
    orders = Mailbox(template, *map(Descriptor, mailbox_fds))
    serve_from_the_start(template, orders, LIFELINE_FD)


def serve_from_the_start(template: int, orders: Mailbox, lifeline: int) -> NoReturn:
    """Be a template whose ractors do nothing but call their functions."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A ractor is killed when main ends, and what it has printed by then must not be lost.
        sys.stdout.reconfigure(line_buffering=True)
    handlers: dict[signal.Signals, Any] = dict.fromkeys(GROUP_SIGNALS, plain_signal.SIG_DFL)
    handlers.update(dict.fromkeys((signal.SIGINT, signal.SIGHUP), do_nothing))  # In ractors too.
    process = TemplateProcess(template, orders, lifeline, handlers)
    signal.pthread_sigmask(signal.SIG_SETMASK, [])
    fork, code = process.serve(), 1
    try:
        code = run_ractor(fork)
    finally:
        os._exit(code)

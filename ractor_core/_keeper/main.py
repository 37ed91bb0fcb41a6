"""The keeper's loop."""

from __future__ import annotations

import contextlib
import os
import resource
import select
import signal
import sys
from collections.abc import Callable

from .._transport.descriptors import Descriptor
from .._transport.protocol import (
    CONTROL_FD,
    CONTROL_TYPE,
    GROUP_SIGNALS,
    INCOMING_FD,
    LIFELINE_FD,
    Channel,
    Receipt,
    do_nothing,
)
from .locks import Locks
from .port_registry import PortRegistry
from .process_tree import ProcessTree
from .processes import adopt_orphans, send_signal
from .ractors import Ractors
from .request import KeeperRequest
from .stack_dumps import StackDumps
from .templates import Templates
from .timers import Timers


class Keeper:
    """Serves requests. A request named "x" goes to the method `on_x` of one of its parts."""

    def __init__(self) -> None:
        self._incoming = Channel(INCOMING_FD, CONTROL_TYPE)
        self._poller = select.poll()
        self._receipts: dict[int, Receipt] = {}
        self._timers = Timers()
        self._locks = Locks()
        registry = PortRegistry()
        self._ractors = Ractors(registry, self._timers, self._on_ractor_end)
        self._tree = ProcessTree()
        self._stack_dumps = StackDumps(self._ractors, self._tree, self._timers)
        self._templates = Templates(
            registry,
            self._ractors,
            self._tree,
            self._timers,
            Descriptor(CONTROL_FD),
            adopt_orphans(),
            self._on_ractor_end,
            self._serve_final_requests,
        )
        parts = (
            registry,
            self._locks,
            self._ractors,
            self._tree,
            self._stack_dumps,
            self._templates,
        )
        self._handlers: dict[str, Callable[..., None]] = {
            name.removeprefix("on_"): getattr(part, name)
            for part in (self, *parts)
            for name in dir(part)
            if name.startswith("on_")
        }

    def on_catch_up(self, request: KeeperRequest) -> None:
        request.answer()

    def run_until_main_ends(self, main_pid: int) -> None:
        signalled, wakeup = os.pipe()
        os.set_blocking(wakeup, False)
        signal.set_wakeup_fd(wakeup, warn_on_full_buffer=False)
        for number in (*GROUP_SIGNALS, signal.SIGQUIT, signal.SIGCHLD):
            signal.signal(number, do_nothing)
        signal.pthread_sigmask(signal.SIG_SETMASK, [])

        main_ended = {LIFELINE_FD}
        if sys.platform == "linux":
            # A fork made in C keeps the lifeline open, as it skips Python's fork handlers.
            with contextlib.suppress(OSError, AttributeError):
                main_ended.add(os.pidfd_open(main_pid))
        poller = self._poller
        for fd in (INCOMING_FD, signalled, *main_ended):
            poller.register(fd, select.POLLIN)
        while True:
            pause = self._timers.run_due()
            ready = {fd for fd, _ in poller.poll(None if pause is None else pause * 1000)}
            if ready & main_ended:
                self._serve(1000)
                return
            for fd in ready & self._receipts.keys():
                poller.unregister(fd)
                del self._receipts[fd]
            if signalled in ready:
                os.read(signalled, 4096)
                self._reap()
            self._serve(100)

    def end_everything(self, main_pid: int) -> None:
        self._ractors.report_unnoticed()
        pids = self._templates.pids()
        pids += [
            each.pid for each in self._ractors.living.values() if each.pid and each.pid != main_pid
        ]
        for pid in pids:
            send_signal(pid, signal.SIGKILL)
        for pid in pids:  # Templates first: only then are their ractors our children.
            with contextlib.suppress(ChildProcessError):
                os.waitpid(pid, 0)

    def _serve(self, most: int) -> None:
        """Handle up to `most` requests, so that a flood of them cannot hide a process's exit."""
        for _ in range(most):
            try:
                (name, sender, wants_answer, arguments), sent = self._incoming.get(wait=False)
                self._handlers[name](
                    KeeperRequest(sender, sent, wants_answer, self._keep), *arguments
                )
            except BlockingIOError:
                return
            except OSError as error:
                print(f"ractor_core: a request was lost: {error}", file=sys.stderr)

    def _keep(self, receipt: Receipt) -> None:
        self._receipts[receipt.fd] = receipt
        self._poller.register(receipt.fd, select.POLLIN)

    def _serve_final_requests(self) -> None:
        """Handle the requests that a process sent just before it ended.

        They are already queued on the control socket, which holds fewer than 1,000.
        """
        self._serve(1000)

    def _reap(self) -> None:
        with contextlib.suppress(ChildProcessError):
            while (ended := os.waitpid(-1, os.WNOHANG))[0]:
                self._serve_final_requests()
                self._templates.child_ended(ended[0], os.waitstatus_to_exitcode(ended[1]))

    def _on_ractor_end(self, ractor: int) -> None:
        self._locks.release_all_of(ractor)
        self._stack_dumps.ractor_ended(ractor)
        for descendant in self._tree.remove(ractor):
            self._ractors.kill(descendant)  # A template among them is closed at its owner's end.
        self._templates.ractor_ended(ractor)


def main(main_pid: int) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    end = min(max(soft, 1024), 1 << 20)
    if sys.platform == "darwin":  # There each number in the range costs a system call.
        end = max(map(int, os.listdir("/dev/fd"))) + 1
    os.closerange(INCOMING_FD + 1, end)
    for fd in (CONTROL_FD, LIFELINE_FD, INCOMING_FD):
        os.set_inheritable(fd, False)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    keeper = Keeper()
    try:
        keeper.run_until_main_ends(main_pid)
    finally:
        keeper.end_everything(main_pid)
    os._exit(0)

"""Starts templates, passes orders to them, and cleans up when they end."""

from __future__ import annotations

import functools
import itertools
import marshal
import os
import resource
import signal
import time
from collections.abc import Callable
from typing import Any

from .._transport.descriptors import HEADROOM, Descriptor
from .._transport.mailbox import MAILBOX_DESCRIPTORS, Mailbox
from .._transport.protocol import CONTROL_FD, DEFAULT_TEMPLATE, FIRST_MAILBOX_FD, LIFELINE_FD
from .._transport.spawning import spawn
from .port_registry import PortRegistry
from .process_tree import ProcessTree
from .processes import describe_end, exists, send_signal
from .ractors import Ractors
from .request import KeeperRequest
from .timers import Timers

_POLL_SECONDS = 0.05


class TemplateRecord:
    def __init__(self, template: int, owner: int | None, orders: Mailbox, pid: int | None) -> None:
        self.id = template
        self.owner = owner
        self.orders = orders
        self.pid = pid
        self.unstarted: set[int] = set()
        self.calls: dict[int, KeeperRequest] = {}
        self.spare: Fork | None = None
        self.closed = False

    def order(self, *order: Any) -> None:
        self.orders.append(marshal.dumps(order))


class Fork:
    """A process that a template was told to make. It becomes a ractor once it is given one."""

    def __init__(self, number: int, template: TemplateRecord) -> None:
        self.number = number
        self.template = template
        self.ractor: int | None = None
        self.pid: int | None = None
        self.waiting: KeeperRequest | None = None


class Templates:
    def __init__(
        self,
        registry: PortRegistry,
        ractors: Ractors,
        tree: ProcessTree,
        timers: Timers,
        control: Descriptor,
        adopts_orphans: bool,
        when_ended: Callable[[int], None],
        serve_final_requests: Callable[[], None],
    ) -> None:
        self._registry = registry
        self._ractors = ractors
        self._tree = tree
        self._timers = timers
        self._control = control
        self._adopts_orphans = adopts_orphans
        self._when_ended = when_ended
        self._serve_final_requests = serve_final_requests
        # Never written to: templates see it close if the keeper is killed.
        self._lifeline = [Descriptor(fd) for fd in os.pipe()]
        self._living: dict[int, TemplateRecord] = {}
        self._default: TemplateRecord | None = None
        self._endings: dict[int, str] = {}  # Of those that ended unasked, until they are closed.
        self._parents: dict[int, TemplateRecord] = {}  # By ractor.
        self._forks: dict[int, Fork] = {}
        self._fork_numbers = itertools.count(1)
        self._orphans: dict[int, int] = {}  # Ractors by pid.

    def pids(self) -> list[int]:
        """Return the pids of the templates and of the spare fork, which are not ractors."""
        spare = self._default and self._default.spare and self._default.spare.pid
        return [it.pid for it in self._living.values() if it.pid] + ([spare] if spare else [])

    def on_start_template(self, request: KeeperRequest, recipe: bytes) -> None:
        self._start(request.sender, request.descriptors, *marshal.loads(recipe))

    def on_expect_template(self, request: KeeperRequest, template: int) -> None:
        """Register a template that the sender is about to fork.

        The request may carry a pipe that the fork holds open, so that its early death is seen.
        """
        expected = TemplateRecord(template, request.sender, Mailbox.create(template), None)
        self._living[template] = expected
        self._tree.adopt(request.sender, template)
        for pipe in request.descriptors:
            os.set_blocking(pipe.fd, False)
            self._timers.after(0, functools.partial(self._poll_expected, expected, pipe))

    def on_template_began(self, request: KeeperRequest, template: int, pid: int) -> None:
        if (found := self._living.get(template)) is None:
            request.answer(False)
            return
        found.pid = pid
        request.answer(True, [*found.orders.fds, self._lifeline[0].fd])
        if not self._adopts_orphans:
            self._timers.after(0, lambda: self._poll_template(found))

    def on_claim_template(self, request: KeeperRequest, template: int) -> None:
        if found := self._living.get(template):
            found.owner = request.sender
            self._tree.adopt(request.sender, template)

    def on_start_ractor(
        self,
        request: KeeperRequest,
        ractor: int,
        label: str,
        template: int,
        task: bytes,
        recipe: bytes | None,
    ) -> None:
        """Register a new ractor, and have its template fork a process for it.

        `recipe` starts the default template: at first use, and again if it has been killed.
        """
        mailbox = Mailbox(ractor, *request.descriptors[:MAILBOX_DESCRIPTORS])
        if recipe and self._default is None:
            streams = request.descriptors[MAILBOX_DESCRIPTORS:]
            self._default = self._start(None, streams, *marshal.loads(recipe))
        self._ractors.add(ractor, label, request.sender, mailbox).task = (task, request.descriptors)
        self._tree.adopt(request.sender, ractor)
        parent = self._find(template)
        limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        if isinstance(parent, str):
            self._ractors.end(ractor, f"could not start, as its template {parent}")
        elif 0 < limit < mailbox.notifier.fd + min(HEADROOM, limit // 4):
            self._ractors.end(ractor, f"could not start: too many open files (limit {limit})")
        else:
            self._parents[ractor] = parent
            parent.unstarted.add(ractor)
            fork, parent.spare = parent.spare or self._order_fork(parent), None
            fork.ractor = ractor
            self._launch(fork)
            if parent is self._default:  # It runs no calls, so an early fork is as good as any.
                parent.spare = self._order_fork(parent)

    def on_forked(self, request: KeeperRequest, number: int, pid: int) -> None:
        """Record a new process's pid. It runs none of the user's code until it gets the answer."""
        if fork := self._forks.get(number):
            fork.waiting, fork.pid = request, pid
            self._launch(fork)
        else:
            request.answer(None)

    def on_reaped(self, request: KeeperRequest, number: int, returncode: int) -> None:
        if ractor := self._forget_fork(number):
            self._ractors.exited(ractor, returncode)

    def on_fork_failed(self, request: KeeperRequest, number: int, reason: str) -> None:
        if ractor := self._forget_fork(number):
            self._ractors.end(ractor, f"could not start: {reason}")

    def on_call(self, request: KeeperRequest, template: int, call: int, task: bytes) -> None:
        found = self._find(template)
        if isinstance(found, str):
            self._registry.drop_parcels(template)
            request.answer((found, None))
        else:
            found.calls[call] = request
            found.order("call", call, task)

    def on_called(self, request: KeeperRequest, call: int, how: str, result: bytes) -> None:
        if template := self._living.get(request.sender):
            template.calls.pop(call).answer((how, result))

    def on_close_template(self, request: KeeperRequest, template: int) -> None:
        self._endings.pop(template, None)
        if found := self._living.get(template):
            self._close(found)

    def ractor_ended(self, ractor: int) -> None:
        if parent := self._parents.pop(ractor, None):
            parent.unstarted.discard(ractor)
            self._stop_if_done(parent)
        for template in list(self._living.values()):
            if template.owner == ractor:
                self._close(template)

    def child_ended(self, pid: int, returncode: int) -> None:
        if pid in self._orphans:
            self._ractors.exited(self._orphans.pop(pid), returncode)
        elif template := next((each for each in self._living.values() if each.pid == pid), None):
            self._on_template_exit(template, describe_end(returncode))
        else:  # A ractor that was handed to us before we heard of its template's end.
            for record in list(self._ractors.living.values()):
                if record.pid == pid:
                    self._ractors.exited(record.id, returncode)

    def _start(
        self,
        owner: int | None,
        sent: list[Descriptor],
        template: int,
        command: list[str],
        settings: bytes,
        streams: list[int],
    ) -> TemplateRecord | None:
        descriptors = {fd: each.fd for fd, each in zip(streams, sent, strict=True)}
        try:
            orders = Mailbox.create(template)
            descriptors[CONTROL_FD] = self._control.fd
            descriptors[LIFELINE_FD] = self._lifeline[0].fd
            descriptors.update(enumerate(orders.fds, FIRST_MAILBOX_FD))
            wanted = marshal.loads(settings)
            pid = spawn([*command, *wanted["path"]], wanted["environment"], descriptors)
        except (OSError, ValueError) as error:
            self._endings[template if owner else DEFAULT_TEMPLATE] = f"did not start: {error}"
            return None
        started = self._living[template] = TemplateRecord(template, owner, orders, pid)
        if owner:
            self._tree.adopt(owner, template)
        started.order("adopt", settings)
        return started

    def _order_fork(self, template: TemplateRecord) -> Fork:
        fork = Fork(next(self._fork_numbers), template)
        self._forks[fork.number] = fork
        template.order("fork", fork.number)
        return fork

    def _launch(self, fork: Fork) -> None:
        if fork.ractor is None or fork.waiting is None:
            return
        record = self._ractors.living.get(fork.ractor)
        if record is None or record.task is None:  # It was killed before it started.
            fork.waiting.answer(None)
            return
        (task, descriptors), record.task = record.task, None
        record.pid, record.begun = fork.pid, time.monotonic()
        fork.waiting.answer((record.id, task), [descriptor.fd for descriptor in descriptors])
        fork.template.unstarted.discard(record.id)
        self._stop_if_done(fork.template)

    def _forget_fork(self, number: int) -> int | None:
        fork = self._forks.pop(number, None)
        if fork and fork.template.spare is fork:
            fork.template.spare = None
        return fork.ractor if fork else None

    def _find(self, template: int) -> TemplateRecord | str:
        """Return the template or, if it is gone, a phrase that says what became of it."""
        found = self._default if template == DEFAULT_TEMPLATE else self._living.get(template)
        return found if found and not found.closed else self._endings.get(template, "was closed")

    def _close(self, template: TemplateRecord) -> None:
        template.closed = True
        self._stop_if_done(template)

    def _stop_if_done(self, template: TemplateRecord) -> None:
        """Stop a closed template once it has started the ractors that were already requested.

        If the template is in the middle of a call, it is killed.
        """
        if template.closed and not template.unstarted and template.id in self._living:
            if template.pid is None:
                self._on_template_exit(template, "was closed")
            elif template.calls:
                send_signal(template.pid, signal.SIGKILL)
            elif self._adopts_orphans or template not in self._parents.values():
                # Otherwise it stays for now, as only a parent can learn an exit code.
                template.order("close")

    def _on_template_exit(self, template: TemplateRecord, how: str) -> None:
        del self._living[template.id]
        if template is self._default:
            self._default = None
        elif template.closed:
            how = "was closed"
        else:
            self._endings[template.id] = how
        for fork in [fork for fork in self._forks.values() if fork.template is template]:
            self._forget_fork(fork.number)
        while template.calls:
            template.calls.popitem()[1].answer((how, None))
        for ractor in list(template.unstarted):
            self._ractors.end(ractor, f"could not start, as its template {how}")
        for ractor in [ractor for ractor, parent in self._parents.items() if parent is template]:
            del self._parents[ractor]
            if pid := self._ractors.living[ractor].pid:
                self._orphans[pid] = ractor
                self._timers.after(0, functools.partial(self._poll_orphan, pid))
        self._registry.drop_parcels(template.id)
        self._registry.close_ports_of(template.id)
        self._ractors.release_all_of(template.id)
        self._when_ended(template.id)

    def _poll_expected(self, template: TemplateRecord, pipe: Descriptor) -> None:
        """Watch the pipe of a template whose pid is not yet known. It closes if the fork dies."""
        try:
            os.read(pipe.fd, 1)
        except BlockingIOError:
            if template.pid is None:
                look = functools.partial(self._poll_expected, template, pipe)
                self._timers.after(_POLL_SECONDS, look)
        else:
            self._serve_final_requests()
            if template.pid is None and template.id in self._living:
                self._on_template_exit(template, "ended as it was forked")

    def _poll_template(self, template: TemplateRecord) -> None:
        """Check regularly that a template exists. It is not our child, so no SIGCHLD tells us."""
        if template.pid and exists(template.pid):
            self._timers.after(_POLL_SECONDS, lambda: self._poll_template(template))
        else:
            self._serve_final_requests()
            if template.id in self._living:
                self._on_template_exit(template, "has ended")

    def _poll_orphan(self, pid: int) -> None:
        if pid not in self._orphans:
            return
        if not exists(pid):
            self._serve_final_requests()
            self._ractors.end(self._orphans.pop(pid), "ended without a result")
        elif not self._adopts_orphans:
            self._timers.after(_POLL_SECONDS, lambda: self._poll_orphan(pid))

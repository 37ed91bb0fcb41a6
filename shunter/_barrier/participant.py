"""Holds a process's new executions back, and tells the coordinator when the others are done."""

import asyncio
import contextlib
import contextvars
import itertools
import os
import threading
from concurrent.futures import Future, InvalidStateError
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from ractor_core import ClosedError

from .._libraries import executor_internals
from .messages import Claim, Grant, Halt, Idle, Join, MessagePort, Release, Resume, Ticket

if TYPE_CHECKING:
    from executor import Executor

# The executor is polled while a barrier waits, so that executions need not announce their end.
_POLL_SECONDS = 0.002


@dataclass(eq=False)
class Caller:
    """One call of barrier(), from its claim to its release."""

    ticket: Ticket
    execution: object
    loop: asyncio.AbstractEventLoop | None
    granted: Future[None] = field(default_factory=Future)
    holds: bool = False


# Work that the block starts inherits this, and is part of the block.
current_caller: contextvars.ContextVar[Caller | None] = contextvars.ContextVar(
    "shunter.barrier", default=None
)


def running_loop() -> asyncio.AbstractEventLoop | None:
    try:
        return asyncio.get_running_loop()
    except RuntimeError:
        return None


class Participant:
    """Holds back this process's new executions while a barrier is claimed.

    It is installed as the executor's gate only during a halt, and so costs nothing at other times.
    The gate is set before the live executions are read, so that none can start unnoticed between
    the two.
    """

    def __init__(
        self, executor: "Executor", coordinator: MessagePort, mailbox: MessagePort
    ) -> None:
        self.pid = os.getpid()
        self._executor = executor
        self._coordinator = coordinator
        self._mailbox = mailbox
        self._numbers = itertools.count()
        self._lock = threading.Lock()
        self._halted_for: Ticket | None = None
        self._is_idle = False
        self._held: dict[object, Future[None]] = {}
        self._callers: dict[Ticket, Caller] = {}

        coordinator.send(Join(self.pid, mailbox))
        self._handle(mailbox.receive())
        threading.Thread(target=self._serve, name="shunter-participant", daemon=True).start()

    @property
    def is_standing_still(self) -> bool:
        return self._halted_for is not None and self._is_idle

    def claim(self) -> Caller:
        ticket = Ticket(self.pid, next(self._numbers))
        execution = executor_internals.active_execution(self._executor)
        caller = Caller(ticket, execution, running_loop())
        with self._lock:
            self._callers[ticket] = caller
        self._coordinator.send(Claim(ticket))
        return caller

    def release(self, caller: Caller) -> None:
        with self._lock:
            caller.holds = False
            del self._callers[caller.ticket]
        self._coordinator.send(Release(caller.ticket))

    def hold_back(self, execution: object, parent: object) -> None:
        if resumed := self._hold(execution, parent, blocks=running_loop()):
            resumed.result()

    async def ahold_back(self, execution: object, parent: object) -> None:
        if resumed := self._hold(execution, parent, blocks=None):
            await asyncio.wrap_future(resumed)

    def _hold(
        self, execution: object, parent: object, blocks: asyncio.AbstractEventLoop | None
    ) -> Future[None] | None:
        """Return the future that the execution must wait for, or None if it may start.

        `blocks` is the event loop that the wait would block, if any.
        """
        with self._lock:
            if self._halted_for is None or self._belongs_to_holder(parent):
                return None
            # A running execution may be waiting for this child, or for this loop, in order to end.
            if not self._is_idle and (parent is not None or blocks):
                return None
            if blocks and any(caller.loop is blocks for caller in self._callers.values()):
                raise RuntimeError(
                    "`with executor.wrap()` would block the event loop that a barrier needs in"
                    " order to end: use `async with`"
                )
            resumed = self._held[execution] = Future()
            return resumed

    def _belongs_to_holder(self, parent: object) -> bool:
        holder = next((caller for caller in self._callers.values() if caller.holds), None)
        if holder is None:
            return False
        if parent is None:
            # A server can leak a request's context into the next one, which is no child of it.
            return holder is current_caller.get() and holder.execution is None
        return holder is current_caller.get() or parent is holder.execution

    def _serve(self) -> None:
        with contextlib.suppress(ClosedError):
            while True:
                timeout = None if self._report_idle() else _POLL_SECONDS
                with contextlib.suppress(TimeoutError):
                    self._handle(self._mailbox.receive(timeout=timeout))

    def _handle(self, message: object) -> None:
        with self._lock:
            match message:
                case Halt(ticket):
                    self._halted_for, self._is_idle = ticket, False
                    executor_internals.set_gate(self._executor, self)
                case Grant(ticket) if ticket in self._callers:
                    self._callers[ticket].holds = True
                    _resolve(self._callers[ticket].granted)
                case Resume():
                    self._halted_for = None
                    executor_internals.set_gate(self._executor, None)
                    while self._held:
                        _resolve(self._held.pop(next(iter(self._held))))

    def _report_idle(self) -> bool:
        """Tell the coordinator if this process is idle. Return False while that is still to do."""
        with self._lock:
            if self._halted_for is None or self._is_idle:
                return True
            # Callers of barrier() do not count, or two of them would wait for each other.
            callers = {caller.execution for caller in self._callers.values()}
            if executor_internals.live_executions(self._executor) - self._held.keys() - callers:
                return False
            self._is_idle = True
            report = Idle(self.pid, self._halted_for)
        self._coordinator.send(report)
        return True


def _resolve(future: Future[None]) -> None:
    with contextlib.suppress(InvalidStateError):  # Its waiter was cancelled.
        future.set_result(None)

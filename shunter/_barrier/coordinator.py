"""Grants the barrier to one caller at a time, from the main process, which outlives them all."""

import contextlib
import threading
import time
from typing import Self

from ractor_core import ClosedError, Port

from .messages import Claim, Grant, Halt, Idle, Join, Leave, MessagePort, Release, Resume, Ticket

_RETRY_SECONDS = 0.1


class Coordinator:
    def __init__(self, port: MessagePort | None = None) -> None:
        self.port = Port() if port is None else port
        self._participants: dict[int, MessagePort] = {}
        self._claims: list[Ticket] = []
        # The claim that all are halted for, and the processes that are not yet idle for it.
        self._turn: Ticket | None = None
        self._busy: set[int] = set()
        self._granted = False
        self._thread = threading.Thread(target=self._serve, name="shunter-barriers", daemon=True)

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self.port.send(None)
        self._thread.join()

    def start(self) -> None:
        self._thread.start()

    def forget(self, pid: int) -> None:
        """Drop a process that has ended, so that it neither delays a barrier nor holds one."""
        self.port.send(Leave(pid))

    def _serve(self) -> None:
        with contextlib.suppress(ClosedError):
            while (message := self.port.receive()) is not None:
                self._note(message)
                self._advance()

    def _note(self, message: object) -> None:
        match message:
            case Join(pid, mailbox):
                # A new participant is idle already: it runs nothing until it has this answer.
                self._participants[pid] = mailbox
                self._tell(pid, Halt(self._turn) if self._turn else Resume())
            case Leave(pid):
                self._drop(pid)
            case Claim(ticket) if ticket.pid in self._participants:
                self._claims.append(ticket)
            case Release(ticket) if ticket in self._claims:
                self._claims.remove(ticket)
            case Idle(pid, ticket) if ticket == self._turn:
                self._busy.discard(pid)

    def _advance(self) -> None:
        # Telling a participant can reveal that its process is gone, so each step looks afresh.
        while True:
            if self._turn and self._turn not in self._claims:
                # All resume even if another claim waits, so that requests are never starved.
                self._turn = None
                self._tell_all(Resume())
            elif not self._turn and self._claims:
                self._turn, self._granted = self._claims[0], False
                self._busy = set(self._participants)
                self._tell_all(Halt(self._turn))
            elif self._turn and not self._busy and not self._granted:
                self._granted = True
                self._tell(self._turn.pid, Grant(self._turn))
            else:
                return

    def _tell_all(self, message: object) -> None:
        for pid in list(self._participants):
            self._tell(pid, message)

    def _tell(self, pid: int, message: object) -> None:
        while True:
            try:
                self._participants[pid].send(message)
            except ClosedError:
                self._drop(pid)
            except OSError:  # The first message to a port needs descriptors, and none is free.
                time.sleep(_RETRY_SECONDS)
                continue
            return

    def _drop(self, pid: int) -> None:
        self._participants.pop(pid, None)
        self._busy.discard(pid)
        self._claims = [ticket for ticket in self._claims if ticket.pid != pid]

"""Asks a ractor's descendants for their stacks, and passes their answers on to that ractor."""

from __future__ import annotations

import marshal
import time
from typing import Any

from .._transport.mailbox import Mailbox
from .._transport.protocol import STACK_DUMP_SIGNAL
from .process_tree import ProcessTree
from .processes import send_signal
from .ractors import Ractors
from .request import KeeperRequest
from .timers import Timers

_SECONDS_BEFORE_ASKING_AGAIN = 0.05


class StackDumps:
    def __init__(self, ractors: Ractors, tree: ProcessTree, timers: Timers) -> None:
        self._living = ractors.living
        self._tree = tree
        self._timers = timers
        self._unanswered: dict[Mailbox, set[int]] = {}

    def on_dump_stacks(self, request: KeeperRequest, number: int, seconds: float) -> None:
        """Send the caller a list of its descendants, and then the stack of each that answers."""
        answers = Mailbox(number, *request.descriptors)
        everyone = self._tree.descendants(request.sender)
        records = [self._living[each] for each in everyone if each in self._living]
        answers.append(marshal.dumps([(each.id, each.label, each.pid) for each in records]))
        self._unanswered[answers] = {each.id for each in records}
        self._ask(answers, time.monotonic() + seconds, _SECONDS_BEFORE_ASKING_AGAIN)

    def on_stack(self, request: KeeperRequest, pid: int, stack: object) -> None:
        self._pass_on(request.sender, (pid, stack))

    def ractor_ended(self, ractor: int) -> None:
        self._pass_on(ractor, None)

    def _pass_on(self, ractor: int, answer: Any) -> None:
        for answers, unanswered in list(self._unanswered.items()):
            if ractor in unanswered:
                unanswered.remove(ractor)
                answers.append(marshal.dumps((ractor, answer)))

    def _ask(self, answers: Mailbox, deadline: float, pause: float) -> None:
        """Signal the ractors that have not answered, and repeat: a starting one has no handler."""
        if not self._unanswered[answers] or time.monotonic() > deadline:
            del self._unanswered[answers]
            return
        for ractor in self._unanswered[answers]:
            if pid := self._living[ractor].pid:
                send_signal(pid, STACK_DUMP_SIGNAL)
        self._timers.after(pause, lambda: self._ask(answers, deadline, min(pause * 1.5, 1)))

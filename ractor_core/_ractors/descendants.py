"""The ractors that this one has started, and theirs in turn: where they are, and when they end."""

from __future__ import annotations

import marshal
import os
import select
import time
from collections.abc import Iterator
from types import FrameType
from typing import Any, NamedTuple

from .._cpython import plain_signal
from .._transport.keeper_link import link
from .._transport.mailbox import Mailbox, Reader
from .._transport.protocol import STACK_DUMP_SIGNAL
from .._waiting.interrupts import uninterruptible

_SHARE_TO_WAIT = 0.9  # Of a timeout. The rest is for waking up and returning.


class RactorStack(NamedTuple):
    """A ractor and the stack of its main thread, as (file, line, function), outermost first.

    The stack is empty if the ractor did not answer in time.
    """

    label: str
    pid: int | None
    stack: tuple[tuple[str, int, str], ...]


def end_descendants_with_me() -> None:
    """When this ractor's process ends, kill its descendants and close their templates."""
    link.tell_if_connected("end_descendants_with_me")  # With no keeper this is main, which does.


def descendants(timeout: float) -> list[RactorStack]:
    """Return the stack of each living descendant, parents first. Any thread may call this."""
    if not link.connected:
        return []
    seconds = timeout * _SHARE_TO_WAIT
    deadline = time.monotonic() + seconds
    answers = Reader(Mailbox.create(number := link.new_id()))
    if not link.tell_within(seconds, "dump_stacks", number, seconds, fds=answers.mailbox.fds):
        return []
    records = _read_until(deadline, answers)
    stacks = {ractor: RactorStack(label, pid, ()) for ractor, label, pid in next(records, ())}
    for _, (ractor, answer) in zip(range(len(stacks)), records, strict=False):
        if answer is None:  # It has ended meanwhile.
            del stacks[ractor]
        else:
            stacks[ractor] = RactorStack(stacks[ractor].label, *answer)
    return list(stacks.values())


def _read_until(deadline: float, reader: Reader) -> Iterator[Any]:
    poller = select.poll()
    poller.register(reader.mailbox.notifier.fd, select.POLLIN)
    while True:
        if reader.queue or reader.read_or_reset():
            yield marshal.loads(reader.queue.popleft())
        elif (milliseconds := int((deadline - time.monotonic()) * 1000)) > 0:
            poller.poll(milliseconds)
        else:
            return


def answer_stack_requests() -> None:
    plain_signal.signal(STACK_DUMP_SIGNAL, _send_stack)


@uninterruptible
def _send_stack(signal_number: int, frame: FrameType | None) -> None:
    stack: list[tuple[str, int, str]] = []
    while frame:
        code = frame.f_code
        if code is _send_stack.__code__:
            return  # The answer is on its way.
        stack.append((code.co_filename, frame.f_lineno or 0, code.co_name))
        frame = frame.f_back
    link.tell_if_connected("stack", os.getpid(), tuple(reversed(stack)))

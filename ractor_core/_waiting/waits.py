"""The one way to wait, for threads and for tasks.

A wait repeats an attempt, which never blocks. It either gives the result or names the
descriptors that will be readable when it is worth trying again. Nothing is taken while asleep,
so a timeout, a cancellation or an interrupt loses nothing.
"""

from __future__ import annotations

import contextvars
import math
import select
import time
import weakref
from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol, TypeVar

from .._transport.keeper_link import Question, link
from .interrupts import deferred, deliver_interrupts, interruptible

if TYPE_CHECKING:
    import asyncio

T = TypeVar("T")
_LONGEST_SLEEP = 86400.0
_watches: weakref.WeakValueDictionary[tuple[int, int], _Watch] = weakref.WeakValueDictionary()


class Pollable(Protocol):
    fd: int


class NotYet(list[Pollable]):
    """What an attempt returns in place of a result: the descriptors to wait for."""

    __slots__ = ()


def answer_to(question: Question) -> Question | NotYet:
    return question if question.poll() else NotYet([question])


def wait(attempt: Callable[[], T | NotYet], timeout: float | None, what: str) -> T:
    """Repeat `attempt` until it gives a result. `what` names it in the TimeoutError."""
    if deferred:
        deliver_interrupts()
    deadline = None if timeout is None else _deadline(timeout)
    while isinstance(result := attempt(), NotYet):
        if deadline is None:
            _sleep(result, None)
        elif (left := deadline - time.monotonic()) > 0:
            _sleep(result, min(left, _LONGEST_SLEEP) * 1000)
        else:
            return _last_attempt(attempt, result, timeout, what)
    return result


async def await_(attempt: Callable[[], T | NotYet], timeout: float | None, what: str) -> T:
    deadline = None if timeout is None else _deadline(timeout)
    while isinstance(result := attempt(), NotYet):
        left = None if deadline is None else min(deadline - time.monotonic(), _LONGEST_SLEEP)
        if left is not None and left <= 0:
            return _last_attempt(attempt, result, timeout, what)
        loop = _running_loop()
        woken: asyncio.Future[None] = loop.create_future()
        watches = [_Watch.of(loop, notifier) for notifier in result]
        for watch in watches:
            watch.sleepers.add(woken)
        timer = None if left is None else loop.call_later(left, _wake, woken)
        try:
            await woken
        finally:
            if timer:
                timer.cancel()
            for watch in watches:
                watch.sleepers.discard(woken)
    return result


def _deadline(timeout: float) -> float:
    if not isinstance(timeout, int | float):
        raise TypeError(f"timeout must be a number of seconds or None, not {timeout!r}")
    if math.isnan(timeout):
        raise ValueError("timeout must not be NaN")
    return time.monotonic() + timeout


def _last_attempt(
    attempt: Callable[[], T | NotYet], notifiers: NotYet, timeout: float | None, what: str
) -> T:
    # However short the timeout, it must not hide an answer that the keeper had ready.
    if any(isinstance(notifier, Question) for notifier in notifiers):
        link.call("catch_up")
        if not isinstance(result := attempt(), NotYet):
            return result
    raise TimeoutError(f"waited {timeout} s for {what}")


@interruptible
def _sleep(notifiers: NotYet, milliseconds: float | None) -> None:
    poller = select.poll()
    for notifier in notifiers:
        poller.register(notifier.fd, select.POLLIN)
    poller.poll(milliseconds)


def _running_loop() -> asyncio.AbstractEventLoop:
    import asyncio  # Not before it is needed: templates would pay for it.

    return asyncio.get_running_loop()


def _wake(sleeper: asyncio.Future[None]) -> None:
    if not sleeper.done():
        sleeper.set_result(None)


class _Watch:
    """An event loop's reader for one notifier.

    The reader stays registered between waits, which saves two system calls for each message, and is
    removed when the notifier fires while nobody waits. Until then the loop keeps this object alive,
    and this object keeps the descriptor open, so the loop never holds a closed descriptor. Every
    notifier fires before it is dropped.
    """

    def __init__(self, loop: asyncio.AbstractEventLoop, notifier: Pollable) -> None:
        self.sleepers: set[asyncio.Future[None]] = set()
        self._loop = loop
        self._notifier = notifier
        self._probe = select.poll()
        self._probe.register(notifier.fd, select.POLLIN)
        # In an empty context, or the first waiter's variables would live as long as the reader.
        contextvars.Context().run(loop.add_reader, notifier.fd, self._on_readable)

    @classmethod
    def of(cls, loop: asyncio.AbstractEventLoop, notifier: Pollable) -> _Watch:
        key = (id(loop), notifier.fd)
        watch = _watches.get(key)
        if watch is None:
            watch = _watches[key] = cls(loop, notifier)
        return watch

    def _on_readable(self) -> None:
        if not self.sleepers:
            _watches.pop((id(self._loop), self._notifier.fd), None)
            self._loop.remove_reader(self._notifier.fd)
        elif self._probe.poll(0):  # asyncio also reports what a task has just dealt with.
            for sleeper in self.sleepers:
                _wake(sleeper)

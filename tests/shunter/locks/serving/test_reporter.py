"""Asking a ractor for its report."""

import asyncio
import contextlib
import os
import signal
import time

import pytest
import uvloop

from ractor_core import Port, Ractor, RemoteError
from shunter._locks import ask, start_reporter
from tests.support import eventually

loops = pytest.mark.parametrize("new_loop", [asyncio.new_event_loop, uvloop.new_event_loop])


@contextlib.contextmanager
def sleeping_worker(new_loop, seconds, times):
    def work(home):
        loop = new_loop()
        loop.call_soon(home.send, (start_reporter(loop), os.getpid()))
        for _ in range(times):
            loop.call_soon(lambda: time.sleep(seconds))
        loop.run_forever()

    with Port() as home:
        ractor = Ractor(work, home)
        port, pid = home.receive()
    try:
        yield lambda: asyncio.run(ask(port, pid, timeout=10))
    finally:
        os.kill(pid, signal.SIGKILL)
        with pytest.raises(RemoteError):
            ractor.join()


@loops
def test_a_blocked_loop_shows_its_callback_and_nothing_of_the_loop(new_loop):
    with sleeping_worker(new_loop, seconds=60, times=1) as report:
        [frame] = eventually(lambda: report().blocking_stack)
    assert (frame.function, frame.is_app) == ("<lambda>", True)


@loops
def test_a_loop_that_is_busy_with_short_callbacks_is_not_blocked(new_loop):
    with sleeping_worker(new_loop, seconds=0.005, times=20_000) as report:
        # A machine under load may hold one short callback up, but not every one.
        assert eventually(lambda: (it := report()).answered and not it.blocking_stack)


def test_asking_a_worker_that_has_died_is_no_error():
    with sleeping_worker(asyncio.new_event_loop, seconds=0, times=0) as report:
        assert report().answered
    assert not report().answered

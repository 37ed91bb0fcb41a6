"""Reading the `with` blocks of frames, which may be running or ending meanwhile."""

import contextlib
import sys
import threading
import time

from shunter._locks._frames import slots
from shunter._locks._frames.bytecode import code_info
from tests.shunter.locks.hangs import LIMIT


def managers(frame):
    offset = frame.f_lasti
    blocks = code_info(frame.f_code).open_blocks(offset)
    return [slots.manager(frame, offset, slot) for slot in blocks]


def test_the_manager_is_the_one_that_was_entered_whatever_its_variable_is_now():
    kept, entered = threading.RLock(), threading.Lock()
    rebound = entered
    for _ in range(1):
        with kept, rebound, contextlib.ExitStack() as stack:
            rebound = threading.Lock()
            found = managers(sys._getframe())
    assert found == [stack, entered, kept]


def test_a_thread_that_enters_and_unwinds_blocks_shows_only_their_managers():
    class Manager:
        def __enter__(self):
            time.sleep(0)

        def __exit__(self, *error):
            time.sleep(0)

        def __del__(self):
            time.sleep(0)  # The reader gets its turn in the middle of the unwinding.

    def fail():
        with Manager(), Manager():
            time.sleep(0)
            raise KeyError

    def churn():
        while not done.is_set():
            with contextlib.suppress(KeyError):
                fail()

    done, seen, deadline = threading.Event(), [], time.monotonic() + LIMIT
    thread = threading.Thread(target=churn)
    thread.start()
    try:
        while seen.count(Manager) < 500 and time.monotonic() < deadline:
            frame = sys._current_frames()[thread.ident]
            while frame is not None and frame.f_code is not fail.__code__:
                frame = frame.f_back
            time.sleep(0)
            seen += map(type, managers(frame) if frame else ())
    finally:
        done.set()
        thread.join(LIMIT)
    assert set(seen) - {type(None)} == {Manager}

"""Reading the stack of a thread that goes on running meanwhile."""

import threading

from interlock._reports.stack_cache import StackCache
from interlock._reports.stacks import Stacks


def test_a_thread_that_has_left_a_generator_still_has_its_callers():
    inside, go_on, outside, end = (threading.Event() for _ in range(4))

    def numbers():
        inside.set()
        yield go_on.wait()

    def work():
        generator = numbers()
        next(generator)
        outside.set()
        end.wait()

    (thread := threading.Thread(target=work)).start()
    inside.wait()
    stacks = Stacks(set(), StackCache())
    go_on.set()
    outside.wait()
    names = [frame.f_code.co_name for frame in stacks.frames(thread.ident)]
    end.set()
    thread.join()
    assert "work" in names

"""What the servers use to see and end the ractors that an application starts."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from ractor_core import Port, Ractor, Template
from ractor_core._internal_api import Resumed, descendants, end_descendants_with_me, leave_template
from tests.support import eventually, is_gone


def idle(ready=None):
    if ready:
        ready.send(os.getpid())
    return Ractor.receive(30)


@pytest.mark.parametrize("ending", ["return", "kill"])
def test_descendants_end_with_the_ractor_that_asked_for_it(start, ending):
    def owns_a_template(ready):
        template = Template()
        ready.send(template.run(os.getpid))
        template.run(lambda ready: Ractor(idle, ready) and None, ready)
        idle(ready)

    def worker(ready):
        end_descendants_with_me()
        Ractor(lambda ready: Ractor(idle, ready) and None, ready).join()  # Leaves an orphan.
        Ractor(owns_a_template, ready)
        Ractor.receive(30)

    ready = Port()
    bystander, ractor = start(idle), start(worker, ready)
    pids = [ready.receive(30) for _ in range(4)]
    assert not any(map(is_gone, pids))
    ractor.kill() if ending == "kill" else ractor.send(None)
    eventually(lambda: all(map(is_gone, pids)))
    bystander.send("alive")
    assert bystander.value(30) == "alive"


def test_a_claimed_template_and_its_ractors_are_no_descendants(start):
    def worker(ready):
        end_descendants_with_me()
        left = leave_template()
        if isinstance(left, Resumed):
            return left.value
        ready.send(left)
        Ractor.receive(30)
        return descendants(10)

    ready = Port()
    ractor = start(worker, ready)
    with ready.receive(30).claim() as template:
        resumed = start(idle, template=template)
        ractor.send(None)
        assert ractor.value(30) == []
        resumed.send("alive")
        assert resumed.value(30) == "alive"
        assert start(lambda: 7, template=template).value(30) == 7


def test_descendants_say_where_they_are_and_go_on():
    def parent(ready):
        return Ractor(idle, ready, name="leaf").pid, idle(ready)

    def worker():
        end_descendants_with_me()
        ready = Port()
        child = Ractor(parent, ready)
        pids = {ready.receive(30), ready.receive(30)}
        with ThreadPoolExecutor(1) as thread:
            first, second = thread.submit(descendants, 20).result()
        assert {first.pid, second.pid} == pids
        assert (first.label.endswith("(parent)"), second.label) == (True, "ractor 'leaf'")
        assert [name for file, _, name in first.stack if file == __file__] == ["parent", "idle"]
        child.send("undisturbed")
        assert child.value(30)[1] == "undisturbed"
        os.kill(second.pid, signal.SIGSTOP)
        eventually(lambda: psutil.Process(second.pid).status() == psutil.STATUS_STOPPED)
        assert eventually(lambda: descendants(0.2)) == [("ractor 'leaf'", second.pid, ())]

    Ractor(worker).join(50)


def test_asking_for_descendants_starts_no_keeper(script):
    done = script("""
        import psutil
        from ractor_core._internal_api import descendants, end_descendants_with_me
        end_descendants_with_me()
        print(descendants(1), psutil.Process().children())
    """)
    assert done.stdout == "[] []\n"

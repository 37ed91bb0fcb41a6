import contextvars
import itertools
import logging
import random
import signal
import sys
import threading

import pytest

from interlock import DeadlockError, Interlock, Lock, _waiting
from tests.interlock.support import Holder, awaiting, is_free, spawn, visit
from tests.support import eventually


def test_running_is_shared_and_reentrant_even_past_a_waiting_unload(gate):
    with Holder(gate.running()), gate.running():
        unloader = visit(gate.unloading())
        awaiting(gate, "unloading")
        with gate.running(timeout=0):
            assert not unloader.done()
    unloader.result()


@pytest.mark.parametrize(
    "kinds", list(itertools.product(["running", "loading", "unloading"], repeat=3))
)
def test_a_lone_owner_nests_any_blocks_without_waiting(gate, kinds):
    first, second, third = (getattr(gate, kind)(timeout=0) for kind in kinds)
    with first, second, gate.permit_concurrent_loads(), third:
        (owner,) = gate.snapshot()
        assert set(owner.holds) == set(kinds)


def test_the_guides_example_blocks_and_shows_both_sides(gate):
    with gate.running(label="outer"):
        child = visit(gate.running(label="inner"), gate.loading())
        (inner,) = awaiting(gate, "loading")
        outer = next(owner for owner in gate.snapshot() if owner.label == "outer")
        assert (inner.label, inner.blocked_by) == ("inner", (outer.id,))
        with pytest.raises(TimeoutError):
            child.result(0.05)
    child.result()


def test_the_guides_example_finishes_with_a_permit(gate):
    with gate.running():
        children = [visit(gate.running(), gate.loading()) for _ in range(3)]
        with gate.permit_concurrent_loads():
            assert [child.result() for child in children] == [None] * 3


def test_a_permit_never_lets_an_unload_in(gate):
    permits = Holder(gate.running(), gate.permit_concurrent_loads())
    with permits, pytest.raises(TimeoutError, match="unloading"), gate.unloading(timeout=0.02):
        pass


def test_a_permit_lasts_until_the_outermost_ends(gate):
    with gate.running():
        with gate.permit_concurrent_loads():
            with gate.permit_concurrent_loads():
                pass
            visit(gate.loading(timeout=0)).result()
        with pytest.raises(TimeoutError):
            visit(gate.loading(timeout=0)).result()


def test_the_end_of_a_permit_waits_for_the_load(gate):
    with gate.running():
        with gate.permit_concurrent_loads():
            loader = Holder(gate.loading()).__enter__()
            spawn(lambda: (awaiting(gate, "running"), loader.leave()))
        assert [owner.holds for owner in gate.snapshot()] == [("running",)]


@pytest.mark.parametrize("kind", ["loading", "unloading"])
def test_upgraders_take_turns_before_all_resume(gate, kind):
    events = []
    all_running = threading.Barrier(3)

    def upgrade():
        with gate.running():
            all_running.wait()
            with getattr(gate, kind)():
                events.append("turn")
            events.append("resumed")

    for future in [spawn(upgrade) for _ in range(3)]:
        future.result()
    assert events == ["turn"] * 3 + ["resumed"] * 3


def test_new_runners_queue_behind_a_waiting_unload(gate):
    with gate.running():
        unloader = Holder(gate.unloading())
        (waiting,) = awaiting(gate, "unloading")
        runner = visit(gate.running())
        assert awaiting(gate, "running")[0].blocked_by == (waiting.id,)
    with unloader:
        assert not runner.done()
    runner.result()


def test_a_waiting_unload_keeps_no_runner_out_while_an_owner_permits(gate):
    with gate.running():
        unloader = visit(gate.unloading())
        awaiting(gate, "unloading")
        child = visit(gate.running())
        awaiting(gate, "running")
        with gate.permit_concurrent_loads():
            child.result()
        assert not unloader.done()
    unloader.result()


def test_an_upgrader_that_times_out_does_not_run_during_the_load_it_gave_way_to(gate):
    # The owner that only permits loads is what keeps the unload waiting.
    with Holder(gate.running(), gate.permit_concurrent_loads()), gate.running():
        loader = Holder(gate.loading())
        awaiting(gate, "loading")
        spawn(lambda: (awaiting(gate, "running"), loader.leave()))
        with pytest.raises(TimeoutError), gate.unloading(timeout=0.02):
            pass
        assert loader.inside.is_set()
        assert not any("loading" in owner.holds for owner in gate.snapshot())


def test_a_load_cannot_become_an_unload_past_an_owner_that_only_permits_loads(gate):
    permits = Holder(gate.running(label="GET /slow"), gate.permit_concurrent_loads())
    with permits, gate.loading(), pytest.raises(DeadlockError, match="GET /slow"), gate.unloading():
        pass


@pytest.mark.parametrize("kind", ["running", "loading", "unloading", "lock a"])
def test_ctrl_c_at_a_wait_leaves_the_state_whole(gate, kind):
    lock = Lock("a")
    main = threading.get_ident()
    block = lock if kind == "lock a" else getattr(gate, kind)()

    def interrupt():
        eventually(lambda: awaiting(gate, kind)[0].stack[-1].name == "sleep")
        signal.pthread_kill(main, signal.SIGINT)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with Holder(gate.unloading(), lock):
            spawn(interrupt)
            with pytest.raises(KeyboardInterrupt), block:
                pass
            assert len(gate.snapshot()) == 1
    finally:
        signal.signal(signal.SIGINT, previous)


@pytest.mark.parametrize("kind", ["running", "loading", "unloading", "permit_concurrent_loads"])
def test_releasing_what_is_not_held_is_a_clear_error(gate, kind):
    block = getattr(gate, kind)()
    with pytest.raises(RuntimeError, match=f"cannot release {kind}: it is not held"):
        block.__exit__(None, None, None)
    with block:
        pass
    with pytest.raises(RuntimeError, match="not held"):
        block.__exit__(None, None, None)
    with pytest.raises(RuntimeError, match="its own call"), block:
        pass


def test_a_block_may_end_in_another_thread(gate):
    block = gate.running()
    spawn(block.__enter__).result()
    assert not is_free(gate)
    block.__exit__(None, None, None)


def test_two_interlocks_are_independent(gate):
    other = Interlock()
    with gate.unloading(), other.running(timeout=0):
        assert [owner.holds for owner in other.snapshot()] == [("running",)]
        assert not is_free(other)


def test_a_long_wait_is_reported_once_however_many_share_it(gate, caplog, monkeypatch):
    assert _waiting.LONG_WAIT_SECONDS == 5
    monkeypatch.setattr(_waiting, "LONG_WAIT_SECONDS", 0.05)
    with Holder(gate.running(label="GET /a\nforged"), name="slow"):
        waiters = [visit(gate.unloading())]
        eventually(lambda: caplog.records)
        for _ in range(3):
            with pytest.raises(TimeoutError), gate.running(timeout=0.07):
                pass
    waiters[0].result()
    (record,) = caplog.records
    assert (record.name, record.levelno) == ("interlock", logging.WARNING)
    assert "awaits unloading; blocked by slow (GET /a\\nforged)" in record.message
    assert "self._leave.wait()" in record.message


def preempted(action, rival, at):
    """Call `action`, and `rival` just before its line number `at` in the interlock's own code."""
    lines = itertools.count()
    was_reached = False

    def trace(frame, event, argument):
        nonlocal was_reached
        if frame.f_code.co_name not in ("_run_alone", "_leave_alone"):
            return None
        if event == "line" and not was_reached and next(lines) == at:
            was_reached = True
            rival()
        return trace

    previous = sys.gettrace()
    sys.settrace(trace)
    try:
        action()
    finally:
        sys.settrace(previous)
    return was_reached


def test_an_unload_that_arrives_at_any_line_of_the_short_path_is_exclusive_and_is_woken(gate):
    def attempt(at):
        unloaders = []

        def unload():
            unloaders.append(Holder(gate.unloading()))
            eventually(lambda: unloaders[0].inside.is_set() or gate._state.waiting)
            spawn(leave_once_it_is_in_the_way)

        def leave_once_it_is_in_the_way():
            eventually(lambda: finished.is_set() or gate._state.newcomers)
            unloaders[0].leave()

        def run():
            with gate.running():
                assert not gate._state.exclusive

        finished = threading.Event()
        was_reached = preempted(run, unload, at)
        finished.set()
        assert [unloader.done.result(30) for unloader in unloaders] == [None] * was_reached
        return was_reached

    assert len(list(itertools.takewhile(attempt, itertools.count()))) > 15


def test_a_child_that_joins_at_any_line_of_its_parents_exit_is_counted(gate):
    def attempt(at):
        parent, child = gate.running(), gate.running()
        parent.__enter__()
        context = contextvars.copy_context()

        def join():
            spawn(lambda: context.run(child.__enter__)).result()

        was_reached = preempted(lambda: parent.__exit__(None, None, None), join, at)
        if was_reached:
            assert not is_free(gate)
            child.__exit__(None, None, None)
        assert is_free(gate)
        return was_reached

    assert len(list(itertools.takewhile(attempt, itertools.count()))) > 4


def test_nobody_runs_during_a_load_or_unload_among_racing_threads(gate):
    running, exclusive = set(), set()

    def work(number):
        choose = random.Random(number)
        for _ in range(300):
            with gate.running():
                if choose.random() < 0.2:
                    with choose.choice([gate.loading, gate.unloading])():
                        exclusive.add(number)
                        assert (running, exclusive) == (set(), {number})
                        exclusive.remove(number)
                running.add(number)
                assert not exclusive
                running.remove(number)

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        for future in [spawn(lambda number=number: work(number)) for number in range(6)]:
            future.result()
    finally:
        sys.setswitchinterval(interval)

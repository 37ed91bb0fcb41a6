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


def test_running_is_shared_and_reentrant_even_past_a_waiting_unload(interlock):
    with Holder(interlock.running()), interlock.running():
        unloader = visit(interlock.unloading())
        awaiting(interlock, "unloading")
        with interlock.running(timeout=0):
            assert not unloader.done()
    unloader.result()


@pytest.mark.parametrize(
    "kinds", list(itertools.product(["running", "loading", "unloading"], repeat=3))
)
def test_a_lone_owner_nests_any_blocks_without_waiting(interlock, kinds):
    first, second, third = (getattr(interlock, kind)(timeout=0) for kind in kinds)
    with first, second, interlock.permit_concurrent_loads(), third:
        (owner,) = interlock.snapshot()
        assert set(owner.holds) == set(kinds)


def test_the_guides_example_blocks_and_shows_both_sides(interlock):
    with interlock.running(label="outer"):
        child = visit(interlock.running(label="inner"), interlock.loading())
        (inner,) = awaiting(interlock, "loading")
        outer = next(owner for owner in interlock.snapshot() if owner.label == "outer")
        assert (inner.label, inner.blocked_by) == ("inner", (outer.id,))
        with pytest.raises(TimeoutError):
            child.result(0.05)
    child.result()


def test_the_guides_example_finishes_with_a_permit(interlock):
    with interlock.running():
        children = [visit(interlock.running(), interlock.loading()) for _ in range(3)]
        with interlock.permit_concurrent_loads():
            assert [child.result() for child in children] == [None] * 3


def test_a_permit_never_lets_an_unload_in(interlock):
    permits = Holder(interlock.running(), interlock.permit_concurrent_loads())
    with permits, pytest.raises(TimeoutError, match="unloading"), interlock.unloading(timeout=0.02):
        pass


def test_a_permit_lasts_until_the_outermost_ends(interlock):
    with interlock.running():
        with interlock.permit_concurrent_loads():
            with interlock.permit_concurrent_loads():
                pass
            visit(interlock.loading(timeout=0)).result()
        with pytest.raises(TimeoutError):
            visit(interlock.loading(timeout=0)).result()


def test_the_end_of_a_permit_waits_for_the_load(interlock):
    with interlock.running():
        with interlock.permit_concurrent_loads():
            loader = Holder(interlock.loading()).__enter__()
            spawn(lambda: (awaiting(interlock, "running"), loader.leave()))
        assert [owner.holds for owner in interlock.snapshot()] == [("running",)]


@pytest.mark.parametrize("kind", ["loading", "unloading"])
def test_upgraders_take_turns_before_all_resume(interlock, kind):
    events = []
    all_running = threading.Barrier(3)

    def upgrade():
        with interlock.running():
            all_running.wait()
            with getattr(interlock, kind)():
                events.append("turn")
            events.append("resumed")

    for future in [spawn(upgrade) for _ in range(3)]:
        future.result()
    assert events == ["turn"] * 3 + ["resumed"] * 3


def test_new_runners_queue_behind_a_waiting_unload(interlock):
    with interlock.running():
        unloader = Holder(interlock.unloading())
        (waiting,) = awaiting(interlock, "unloading")
        runner = visit(interlock.running())
        assert awaiting(interlock, "running")[0].blocked_by == (waiting.id,)
    with unloader:
        assert not runner.done()
    runner.result()


def test_a_waiting_unload_keeps_no_runner_out_while_an_owner_permits(interlock):
    with interlock.running():
        unloader = visit(interlock.unloading())
        awaiting(interlock, "unloading")
        child = visit(interlock.running())
        awaiting(interlock, "running")
        with interlock.permit_concurrent_loads():
            child.result()
        assert not unloader.done()
    unloader.result()


def test_an_upgrader_that_times_out_does_not_run_during_the_load_it_gave_way_to(interlock):
    # The owner that only permits loads is what keeps the unload waiting.
    with Holder(interlock.running(), interlock.permit_concurrent_loads()), interlock.running():
        loader = Holder(interlock.loading())
        awaiting(interlock, "loading")
        spawn(lambda: (awaiting(interlock, "running"), loader.leave()))
        with pytest.raises(TimeoutError), interlock.unloading(timeout=0.02):
            pass
        assert loader.inside.is_set()
        assert not any("loading" in owner.holds for owner in interlock.snapshot())


def test_a_load_cannot_become_an_unload_past_an_owner_that_only_permits_loads(interlock):
    permits = Holder(interlock.running(label="GET /slow"), interlock.permit_concurrent_loads())
    with (
        permits,
        interlock.loading(),
        pytest.raises(DeadlockError, match="GET /slow"),
        interlock.unloading(),
    ):
        pass


@pytest.mark.parametrize("kind", ["running", "loading", "unloading", "lock a"])
def test_ctrl_c_at_a_wait_leaves_the_state_whole(interlock, kind):
    lock = Lock("a")
    main = threading.get_ident()
    block = lock if kind == "lock a" else getattr(interlock, kind)()

    def interrupt():
        eventually(lambda: awaiting(interlock, kind)[0].stack[-1].name == "sleep")
        signal.pthread_kill(main, signal.SIGINT)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with Holder(interlock.unloading(), lock):
            spawn(interrupt)
            with pytest.raises(KeyboardInterrupt), block:
                pass
            assert len(interlock.snapshot()) == 1
    finally:
        signal.signal(signal.SIGINT, previous)


@pytest.mark.parametrize("kind", ["running", "loading", "unloading", "permit_concurrent_loads"])
def test_releasing_what_is_not_held_is_a_clear_error(interlock, kind):
    block = getattr(interlock, kind)()
    with pytest.raises(RuntimeError, match=f"cannot release {kind}: it is not held"):
        block.__exit__(None, None, None)
    with block:
        pass
    with pytest.raises(RuntimeError, match="not held"):
        block.__exit__(None, None, None)
    with pytest.raises(RuntimeError, match="its own call"), block:
        pass


def test_a_block_may_end_in_another_thread(interlock):
    block = interlock.running()
    spawn(block.__enter__).result()
    assert not is_free(interlock)
    block.__exit__(None, None, None)


def test_two_interlocks_are_independent(interlock):
    other = Interlock()
    with interlock.unloading(), other.running(timeout=0):
        assert [owner.holds for owner in other.snapshot()] == [("running",)]
        assert not is_free(other)


def test_a_long_wait_is_reported_once_however_many_share_it(interlock, caplog, monkeypatch):
    assert _waiting.LONG_WAIT_SECONDS == 5
    monkeypatch.setattr(_waiting, "LONG_WAIT_SECONDS", 0.05)
    with Holder(interlock.running(label="GET /a\nforged"), name="slow"):
        waiters = [visit(interlock.unloading())]
        eventually(lambda: caplog.records)
        for _ in range(3):
            with pytest.raises(TimeoutError), interlock.running(timeout=0.07):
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


def test_an_unload_that_arrives_at_any_line_of_the_short_path_is_exclusive_and_is_woken(interlock):
    def attempt(at):
        unloaders = []

        def unload():
            unloaders.append(Holder(interlock.unloading()))
            eventually(lambda: unloaders[0].inside.is_set() or interlock._state.waiting)
            spawn(leave_once_it_is_in_the_way)

        def leave_once_it_is_in_the_way():
            eventually(lambda: finished.is_set() or interlock._state.newcomers)
            unloaders[0].leave()

        def run():
            with interlock.running():
                assert not interlock._state.exclusive

        finished = threading.Event()
        was_reached = preempted(run, unload, at)
        finished.set()
        assert [unloader.done.result(30) for unloader in unloaders] == [None] * was_reached
        return was_reached

    assert len(list(itertools.takewhile(attempt, itertools.count()))) > 15


def test_a_child_that_joins_at_any_line_of_its_parents_exit_is_counted(interlock):
    def attempt(at):
        parent, child = interlock.running(), interlock.running()
        parent.__enter__()
        context = contextvars.copy_context()

        def join():
            spawn(lambda: context.run(child.__enter__)).result()

        was_reached = preempted(lambda: parent.__exit__(None, None, None), join, at)
        if was_reached:
            assert not is_free(interlock)
            child.__exit__(None, None, None)
        assert is_free(interlock)
        return was_reached

    assert len(list(itertools.takewhile(attempt, itertools.count()))) > 4


def test_nobody_runs_during_a_load_or_unload_among_racing_threads(interlock):
    running, exclusive = set(), set()

    def work(number):
        choose = random.Random(number)
        for _ in range(300):
            with interlock.running():
                if choose.random() < 0.2:
                    with choose.choice([interlock.loading, interlock.unloading])():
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

"""Every interleaving of short programs; benchmarks/interlock_soak.py tries many more."""

import inspect
import sys
import textwrap
from itertools import combinations_with_replacement

import pytest
from hypothesis import HealthCheck, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, precondition, rule

from interlock import _graph, _lock, _rules
from tests.interlock.model import BASIC, CHILDREN, LOCKING, NESTED, RuleBroken, World, explore


@pytest.mark.parametrize("first", BASIC)
def test_three_owners_keep_the_rules_in_every_interleaving(first):
    for others in combinations_with_replacement(BASIC[BASIC.index(first) :], 2):
        states, deadlocks = explore([first, *others])
        assert states > 10
        assert deadlocks == 0


@pytest.mark.parametrize("first", BASIC + NESTED + LOCKING)
def test_two_owners_keep_the_rules_with_a_timeout_or_cancellation_at_any_wait(first):
    programs = BASIC + NESTED + LOCKING
    for second in programs[programs.index(first) :]:
        assert explore([first, second], faults=1)[0] > 5


@pytest.mark.parametrize(
    "programs",
    [("R(L)", "R(L)", "R(U)"), ("R(P)", "R(U)", "R(L)"), ("R(U)", "R(U)", "R"), ("L", "U", "R(P)")],
)
def test_three_owners_keep_the_rules_with_a_timeout_or_cancellation_at_any_wait(programs):
    assert explore(programs, faults=1)[1] == 0


@pytest.mark.parametrize("child", CHILDREN)
@pytest.mark.parametrize("third", ["U", "R(U)", "R(L)"])
def test_a_parent_its_child_and_a_stranger_keep_the_rules(child, third):
    assert explore(["R(P)", child, third])[1] == 0


@pytest.mark.parametrize(
    "programs",
    [
        ("a(b)", "b(a)"),
        ("R(a(L))", "R(a)"),
        ("a(R)", "R(a)", "U"),
        ("R(L(a))", "R(a(P))", "a"),
        ("L(U)", "R(P)"),
    ],
)
def test_a_cycle_is_refused_in_every_interleaving_that_has_one(programs):
    assert explore(programs)[1] > 0


@pytest.mark.parametrize(
    "programs", [("a(b)", "a(b)", "b"), ("R(a)", "R(a)", "U"), ("R(a(L))", "R(P(a))")]
)
def test_no_deadlock_is_reported_where_there_can_be_none(programs):
    assert explore(programs)[1] == 0


State = _rules.State
MUTANTS = {
    "a runner enters during a load": (
        (State, "_may_run", "if self.exclusive:", "if False:"),
        (["L", "R"], "nobody runs during a load"),
    ),
    "an unload ignores runners": (
        (State, "_may_exclude", "not self.lone_runners", "True"),
        (["U", "R"], "nobody runs during an unload"),
    ),
    "two load at once": (
        (State, "_may_exclude", "not self._is_inside_exclusive(hold)", "False"),
        (["L", "L"], "one exclusive owner"),
    ),
    "a permit lets an unload in": (
        (State, "_classify", "owner.running and not", "owner.exposed and not"),
        (["R(P)", "U"], "nobody runs during an unload"),
    ),
    "a permit lets no load in": (
        (State, "_classify", "owner.exposed and not", "owner.running and not"),
        (["R(P)", "L"], "whoever can proceed does"),
    ),
    "a permit ends during a load": (
        (State, "rejoin", "hold.kind == RUNNING", "hold.kind in (RUNNING, PERMIT)"),
        (["R(P)", "L"], "nobody runs during a load"),
    ),
    "loads are let in after a permit has ended": (
        (State, "give_up", "if covered.live:", "if False:"),
        (["R(P P)", "L"], "nobody runs during a load"),
    ),
    "upgraders do not give way to each other": (
        (State, "_count_wait", "hold.kind == UNLOADING", "False"),
        (["R(U)", "R(U)"], "whoever can proceed does"),
    ),
    "a loader runs on before the next has had its turn": (
        (State, "rejoin", "self.exclusive or turns_remain", "self.exclusive"),
        (["R(L)", "R(L)"], "loaders take turns"),
    ),
    "newcomers overtake an unload": (
        (State, "_is_open_to_newcomers", "not self.unloaders", "True"),
        (["R", "U", "R"], "new runners queue"),
    ),
    "a permit does not let newcomers in": (
        (State, "_is_open_to_newcomers", "bool(self.permitting)", "False"),
        (["R(P)", "U", "R"], "whoever can proceed does"),
    ),
    "a child queues behind an unload": (
        (State, "_enclosing_hold", "hold.outer", "None"),
        (["R", "F", "U"], "whoever can proceed does"),
    ),
    "a grant wakes nobody": (
        (_graph.Resource, "grant", "wait.wake()", "pass"),
        (["U", "R"], "no lost wake-up"),
    ),
    "only one waiter is woken": (
        (State, "admit_waiters", "while", "if"),
        (["U", "R", "R"], "whoever can proceed does"),
    ),
    "cycles are not looked for": (
        (_graph, "_could_close_cycle", "return bool(", "return False and bool("),
        (["a(b)", "b(a)"], "every deadlock is refused"),
    ),
    "a lock is shared": (
        (_lock.LockState, "try_take", "self.holder is None", "True"),
        (["a", "a"], "one holder of a lock"),
    ),
}


@pytest.mark.parametrize("fault", MUTANTS)
def test_the_checks_fail_when_a_rule_is_broken_on_purpose(fault, monkeypatch):
    (place, name, right, wrong), (programs, broken_rule) = MUTANTS[fault]
    explore(programs)
    function = getattr(place, name)
    source = textwrap.dedent(inspect.getsource(function))
    assert right in source
    made = {}
    module = vars(sys.modules[function.__module__])
    exec(source.replace(right, wrong), module, made)
    monkeypatch.setattr(place, name, made[name])
    with pytest.raises(RuleBroken, match=broken_rule):
        explore(programs)


programs = st.recursive(
    st.sampled_from("RLUPab"),
    lambda inner: st.builds(
        lambda letter, body: f"{letter}({' '.join(body)})",
        st.sampled_from("RRRRLUPPab"),
        st.lists(inner, min_size=1, max_size=2),
    ),
    max_leaves=4,
)


@seed(20_26)
class Crowd(RuleBasedStateMachine):
    """Up to six owners with random programs. The world checks every rule after every move."""

    def __init__(self):
        super().__init__()
        self.world = World([], faults=4)

    @precondition(lambda self: len(self.world.actors) < 6 or not self.world.moves())
    @rule(program=programs, inside_running=st.booleans())
    def arrive(self, program, inside_running):
        self.world.add(f"R({program})" if inside_running else program)

    @precondition(lambda self: self.world.moves())
    @rule(choices=st.lists(st.integers(0, 59), min_size=1, max_size=4))
    def move(self, choices):
        for choice in choices:
            if moves := self.world.moves():
                self.world.move(*moves[choice % len(moves)])

    def teardown(self):
        try:
            while moves := self.world.moves():
                self.world.move(*moves[0])
        finally:
            self.world.close()


TestCrowdsKeepTheRules = Crowd.TestCase
TestCrowdsKeepTheRules.settings = settings(
    max_examples=100,
    stateful_step_count=30,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)

"""Who is in a cycle."""

import itertools

from hypothesis import given, settings

from shunter._locks._judging.graph import find_cycles
from tests.shunter.locks.made_up import diagnose, graphs, owner, owners_of


@settings(deadline=None, derandomize=True, database=None, max_examples=300)
@given(graphs)
def test_a_cycle_is_exactly_those_who_can_reach_each_other(graph):
    nodes = range(len(graph))
    reaches = {(a, b) for a in nodes for b in graph[a]}
    for via, a, b in itertools.product(nodes, repeat=3):
        if (a, via) in reaches and (via, b) in reaches:
            reaches.add((a, b))
    cycles = {tuple(b for b in nodes if {(a, b), (b, a)} <= reaches) for a in nodes} - {()}
    assert find_cycles(owners_of(graph)) == sorted(map(list, cycles))


def test_a_cycle_may_be_longer_than_the_recursion_limit():
    assert find_cycles(owners_of([{(n + 1) % 5000} for n in range(5000)])) == [list(range(5000))]


def test_those_queued_behind_a_cycle_are_not_part_of_it():
    diagnosis = diagnose(
        owner(1, awaits="running", blocked_by=(3,)),
        owner(2, holds=("running",), waits_in="Thread.join", waits_for=(3,)),
        owner(3, awaits="loading", blocked_by=(2,)),
    )
    assert diagnosis.cycles == [[2, 3]]
    assert [group.first.id for group in diagnosis.groups] == [2, 3, 1]

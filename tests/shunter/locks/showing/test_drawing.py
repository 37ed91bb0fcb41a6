"""The layout of the wait-for graph."""

import itertools

from hypothesis import given, settings

from shunter._locks._showing.drawing import draw
from tests.shunter.locks.made_up import diagnose, graphs, owners_of


@settings(deadline=None, derandomize=True, database=None)
@given(graphs)
def test_boxes_stay_inside_the_drawing_and_never_overlap(graph):
    drawing = draw(diagnose(*owners_of(graph)).groups)
    assert (drawing is None) == (not any(n < len(graph) for ids in graph for n in ids))
    nodes = drawing.nodes if drawing else []
    for node in nodes:
        assert 0 <= node.x <= drawing.width - node.width
        assert 0 <= node.y - drawing.top <= drawing.height - node.height
    for a, b in itertools.combinations(nodes, 2):
        assert abs(a.x - b.x) > a.width or abs(a.y - b.y) > a.height

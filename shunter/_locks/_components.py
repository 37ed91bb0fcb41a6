"""The cycles of a graph."""

from collections.abc import Hashable, Iterable, Mapping


def cycles_in(edges: Mapping[Hashable, Iterable[Hashable]]) -> list[list[Hashable]]:
    """Return each set of two or more nodes that can all reach one another."""
    # A node that no edge leads to is in no cycle. Most waiters are such nodes, so skip them.
    targets = set[Hashable]().union(*edges.values())
    reached = {node: others for node, others in edges.items() if node in targets}
    return [component for component in _components(reached) if len(component) > 1]


def _components(edges: Mapping[Hashable, Iterable[Hashable]]) -> list[list[Hashable]]:
    """Tarjan's strongly connected components, without recursion since a chain can be long."""
    found = []
    unassigned: list[Hashable] = []
    low: dict[Hashable, int] = {}
    # The walk starts at a node outside the graph, which leads to every node in it.
    path: list[tuple[Hashable, int]] = [(None, -1)]
    remaining = [iter(edges)]
    while len(path) > 1 or len(low) < len(edges):
        node, position = path[-1]
        for target in remaining[-1]:
            if target not in edges:
                continue
            if target not in low:
                low[target] = len(unassigned)
                path.append((target, len(unassigned)))
                remaining.append(iter(edges[target]))
                unassigned.append(target)
                break
            if node is not None:
                low[node] = min(low[node], low[target])
        else:
            path.pop()
            remaining.pop()
            if low[node] == position:
                found.append(unassigned[position:])
                low.update(dict.fromkeys(unassigned[position:], len(edges)))
                del unassigned[position:]
            else:
                parent = path[-1][0]
                low[parent] = min(low[parent], low[node])
    return found

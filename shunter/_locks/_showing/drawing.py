"""Lays the wait-for graph out in columns, each waiter to the left of whom it waits for."""

from dataclasses import dataclass

from .._judging.graph import Group

_NODE_WIDTH = 260
_NODE_HEIGHT = 94
_COLUMN_GAP = 76
_ROW_GAP = 22
_MARGIN = 26
# How far above or below its boxes an arrow swings to get round others.
_DETOUR = 16
# More boxes than this are no help to a reader. The list below the drawing has everyone.
_MOST_NODES = 12


@dataclass(frozen=True)
class Node:
    group: Group
    x: float
    y: float
    width: int = _NODE_WIDTH
    height: int = _NODE_HEIGHT


@dataclass(frozen=True)
class Arrow:
    path: str
    in_cycle: bool
    is_inferred: bool


@dataclass(frozen=True)
class Drawing:
    nodes: list[Node]
    arrows: list[Arrow]
    top: float
    width: float
    height: float
    owners_left_out: int


def draw(groups: list[Group]) -> Drawing | None:
    linked = [group for group in groups if group.blockers or group.waiters]
    shown = _choose(linked)
    if not shown:
        return None
    columns = _columns(shown)
    rows = max(map(len, columns))
    nodes = {
        group: Node(
            group,
            x=_MARGIN + index * (_NODE_WIDTH + _COLUMN_GAP),
            y=(row + (rows - len(column)) / 2) * (_NODE_HEIGHT + _ROW_GAP),
        )
        for index, column in enumerate(columns)
        for row, group in enumerate(column)
    }
    bottom = rows * (_NODE_HEIGHT + _ROW_GAP) - _ROW_GAP
    arrows = [
        _arrow(node, nodes[blocker], bottom)
        for group, node in nodes.items()
        for blocker in group.blockers
        if blocker in nodes and (blocker is not group or group.cycle is not None)
    ]
    width = len(columns) * (_NODE_WIDTH + _COLUMN_GAP) - _COLUMN_GAP + 2 * _MARGIN
    left_out = sum(len(group.owners) for group in linked if group not in nodes)
    return Drawing(list(nodes.values()), arrows, -_MARGIN, width, bottom + 2 * _MARGIN, left_out)


def _choose(linked: list[Group]) -> list[Group]:
    """Return the most urgent groups, each with a neighbour so that no box stands alone."""
    chosen: dict[Group, None] = {}
    for group in linked:
        if len(chosen) >= _MOST_NODES:
            break
        chosen[group] = None
        neighbours = group.blockers + group.waiters
        if not any(neighbour in chosen for neighbour in neighbours):
            chosen[neighbours[0]] = None
    return list(chosen)


def _columns(groups: list[Group]) -> list[list[Group]]:
    depths: dict[Group, int] = {}

    def depth(group: Group) -> int:
        if group not in depths:
            # An arrow that comes back here closes a cycle, and must not push its source left.
            depths[group] = -1
            blockers = [blocker for blocker in group.blockers if blocker in groups]
            depths[group] = 1 + max(map(depth, blockers), default=-1)
        return depths[group]

    # Starting from those nobody waits for makes a cycle open where the queue behind it arrives.
    for group in sorted(groups, key=lambda group: bool(group.waiters)):
        depth(group)
    deepest = max(depths.values())
    return [[g for g in groups if depths[g] == level] for level in range(deepest, -1, -1)]


def _arrow(source: Node, target: Node, bottom: float) -> Arrow:
    waiter, blocker = source.group, target.group
    columns_apart = round((target.x - source.x) / (_NODE_WIDTH + _COLUMN_GAP))
    y1, y2 = source.y + _NODE_HEIGHT / 2, target.y + _NODE_HEIGHT / 2
    if abs(columns_apart) == 1:
        # An arrow leaves on the side that it heads for, and two between the same boxes keep apart.
        lean = max(-24, min(24, (y2 - y1) / 2))
        lane = -11 * columns_apart if waiter in blocker.blockers else 0
        y1, y2 = y1 + lean + lane, y2 - lean + lane
        x1 = source.x + (_NODE_WIDTH if columns_apart > 0 else 0)
        x2 = target.x + (0 if columns_apart > 0 else _NODE_WIDTH)
        middle = (x1 + x2) / 2
        path = f"M{x1},{y1} C{middle},{y1} {middle},{y2} {x2},{y2}"
    else:
        # Through the gaps beside the two boxes, and above or below all the columns between.
        level, shift = (-_DETOUR, -36) if columns_apart > 0 else (bottom + _DETOUR, 36)
        start = f"M{source.x + _NODE_WIDTH},{y1 + shift}"
        path = f"{start} h{_DETOUR} V{level} H{target.x - 22} V{y2 + shift} H{target.x}"
    in_cycle = waiter.cycle is not None and blocker.cycle is not None
    return Arrow(path, in_cycle, is_inferred=not waiter.awaits)

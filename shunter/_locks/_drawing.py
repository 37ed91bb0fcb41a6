"""Lays the wait-for graph out in columns, each waiter to the left of whom it waits for."""

from dataclasses import dataclass

from ._graph import Group

NODE_WIDTH = 236
NODE_HEIGHT = 78
_COLUMN_GAP = 104
_ROW_GAP = 22
_MARGIN = 26
# How far above or below its boxes an arrow swings to get round others.
_DETOUR = 18
# More boxes than this are no help to a reader. The list below the drawing has everyone.
_MOST_NODES = 12


@dataclass(frozen=True)
class Node:
    group: Group
    x: float
    y: float
    width: int = NODE_WIDTH
    height: int = NODE_HEIGHT


@dataclass(frozen=True)
class Arrow:
    path: str
    label: str
    label_x: float
    label_y: float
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
            x=_MARGIN + index * (NODE_WIDTH + _COLUMN_GAP),
            y=(row + (rows - len(column)) / 2) * (NODE_HEIGHT + _ROW_GAP),
        )
        for index, column in enumerate(columns)
        for row, group in enumerate(column)
    }
    top, bottom = 0.0, float(rows * (NODE_HEIGHT + _ROW_GAP) - _ROW_GAP)
    arrows = [
        _arrow(node, nodes[blocker], bottom)
        for group, node in nodes.items()
        for blocker in group.blockers
        if blocker in nodes and (blocker is not group or group.cycle is not None)
    ]
    top = min([top, *(arrow.label_y - 14 for arrow in arrows)]) - 4
    bottom = max([bottom, *(arrow.label_y + 14 for arrow in arrows)]) + 4
    width = len(columns) * (NODE_WIDTH + _COLUMN_GAP) - _COLUMN_GAP + 2 * _MARGIN
    left_out = sum(len(group.owners) for group in linked if group not in nodes)
    return Drawing(list(nodes.values()), arrows, top, width, bottom - top, left_out)


def _choose(linked: list[Group]) -> list[Group]:
    """The most urgent groups, each with a neighbour so that no box stands alone."""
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
    waiter = source.group
    columns_apart = round((target.x - source.x) / (NODE_WIDTH + _COLUMN_GAP))
    is_mutual = waiter in target.group.blockers
    y1, y2 = source.y + NODE_HEIGHT / 2, target.y + NODE_HEIGHT / 2
    if abs(columns_apart) == 1:
        # Two arrows between the same boxes keep to their own lanes.
        lane = -16 * columns_apart if is_mutual else 0
        y1, y2 = y1 + lane, y2 + lane
        x1 = source.x + (NODE_WIDTH if columns_apart > 0 else 0)
        x2 = target.x + (0 if columns_apart > 0 else NODE_WIDTH)
        x, y = (x1 + x2) / 2, (y1 + y2) / 2
        path = f"M{x1},{y1} C{x},{y1} {x},{y2} {x2},{y2}"
        y += 13 if columns_apart < 0 else -11
    else:
        # Through the gaps beside the two boxes, and above or below all the columns between.
        is_forward = columns_apart > 0
        level = -_DETOUR if is_forward else bottom + _DETOUR
        shift = -24 if is_forward else 24
        y1, y2 = y1 + shift, y2 + shift
        x1, x2 = source.x + NODE_WIDTH, target.x
        path = f"M{x1},{y1} h18 V{level} H{x2 - 22} V{y2} H{x2}"
        x, y = (x1 + x2) / 2, level + (-11 if is_forward else 13)
    in_cycle = waiter.cycle is not None and target.group.cycle is not None
    label = waiter.awaits or waiter.first.waits_in or ""
    return Arrow(path, label, x, y, in_cycle, is_inferred=not waiter.awaits)

"""The parts of a worker's section of the page. A `key` is an id that outlasts a refresh."""

import itertools
from collections.abc import Iterator, Sequence

from .._judging.diagnosis import Finding
from .._judging.graph import Group
from .._report import AppRactor, Frame, OwnerReport, ReloadRecord, Stack
from .._words import clock, count, duration, shorten, some
from .drawing import Arrow, Drawing, Node
from .markup import Markup, fill, joined

_MOST_LINKS = 6
_GRAPH = """\
<figure class="graph" id="w{pid}-graph">
  <svg width="{width}" viewBox="0 {top} {width} {height}" role="group" aria-label="Wait-for graph">
    {shapes}
  </svg>
  <figcaption>{caption}</figcaption>
</figure>"""
_ARROWHEAD = """\
<marker id="w{pid}-{kind}" class="{kind}" viewBox="0 0 10 10" refX="9" refY="5"
  markerUnits="userSpaceOnUse" markerWidth="10" markerHeight="10" orient="auto">
  <path d="M0,0 L10,5 L0,10 z"/>
</marker>"""
_NODE = """\
<a href="#{anchor}">
  <g class="node{cycle}" transform="translate({x} {y})">
    <title>{title}</title>
    {behind}
    <rect width="{width}" height="{height}" rx="8"/>
    <text class="name" x="12" y="24">{name}</text>
    <text x="12" y="44">{holds}</text>
    <text class="wait" x="12" y="62">{wait}</text>
    {place}
  </g>
</a>"""
_ENTRY = """\
<details class="owner{cycle}" id="{key}"{open}>
  <summary>
    <span class="name">{name}</span>
    <span class="chips">{chips}</span>
    <span class="place">{place}</span>
    {time}
  </summary>
  {body}
</details>"""
_MEMBERS = """\
<div class="members" id="{key}-members">
  <table>
    <thead><tr>
      <th>Owner</th><th>Holds</th><th>Awaits</th><th>Blocked by</th><th class="time">For</th>
    </tr></thead>
    <tbody>{rows}</tbody>
  </table>
</div>"""
_RELOADS = """\
<table class="reloads">
  <thead><tr>
    <th>At</th><th>How</th><th>Files</th><th>Why</th><th class="time">Took</th>
  </tr></thead>
  <tbody>{rows}</tbody>
</table>"""
_ROW = '<tr><td>{}</td><td>{}</td><td>{}</td><td>{}</td><td class="time">{}</td></tr>'


def _chip(text: str, tone: str = "") -> Markup:
    return fill('<span class="chip{}">{}</span>', tone and f" {tone}", text)


def _anchor(group: Group, pid: int) -> str:
    return f"w{pid}-o{group.first.id}"


def _frame(frame: Frame) -> Markup:
    return fill(
        '<div class="frame{app}">\n'
        '<span class="place">{place} <span class="quiet">in</span> {function}</span>\n'
        "<code>{source}{edited}</code>\n</div>",
        app=" app" if frame.is_app else "",
        place=frame.place,
        function=frame.function,
        source=shorten(frame.source, 300),
        edited=fill(" {}", _chip("file saved since", "warn")) if frame.edited else "",
    )


def _stack(stack: Stack, key: str) -> Markup:
    """Render a stack. Runs of library frames are collapsed, unless there are no others."""
    runs = [tuple(run) for _, run in itertools.groupby(stack, lambda frame: frame.is_app)]
    parts = []
    for number, run in enumerate(runs, 1):
        frames = joined(map(_frame, run))
        if not run[0].is_app:
            packages = dict.fromkeys(it.file.partition("/")[0].removesuffix(".py") for it in run)
            frames = fill(
                '<details id="{key}"{open}><summary>{summary}</summary>{frames}</details>',
                key=f"{key}-s{number}",
                open=" open" if len(runs) == 1 else "",
                summary=f"{count(len(run), 'frame')} in {some(list(packages), 5)}",
                frames=frames,
            )
        parts.append(frames)
    return fill('<div class="stack">{}</div>', joined(parts))


def tone(finding: Finding) -> str:
    return "bad" if finding.is_fault else "warn"


def finding(finding: Finding, key: str) -> Markup:
    where = ""
    if finding.stack:
        where = _stack(finding.stack, key)
    elif finding.frame:
        where = fill('<div class="stack">{}</div>', _frame(finding.frame))
    return fill(
        '<div class="finding {tone}">\n<strong>{headline}</strong>\n<p>{advice}</p>\n{where}</div>',
        tone=tone(finding),
        headline=shorten(finding.headline, 300),
        advice=finding.advice,
        where=where,
    )


def graph(drawing: Drawing, pid: int) -> Markup:
    shapes = [fill(_ARROWHEAD, pid=pid, kind=kind) for kind in ("plain", "cycle")]
    shapes += [_arrow(arrow, pid) for arrow in drawing.arrows]
    shapes += [_node(node, pid) for node in drawing.nodes]
    caption = "Arrows lead from waiter to blocker, dashed for a wait outside the interlock."
    if any(arrow.in_cycle for arrow in drawing.arrows):
        caption += " Red marks a cycle."
    if drawing.owners_left_out:
        caption += f" Listed below, not drawn: {count(drawing.owners_left_out, 'owner')}."
    return fill(
        _GRAPH,
        pid=pid,
        top=drawing.top,
        width=drawing.width,
        height=drawing.height,
        shapes=joined(shapes),
        caption=caption,
    )


def _arrow(arrow: Arrow, pid: int) -> Markup:
    return fill(
        '<path class="arrow {kind}{inferred}" d="{path}" marker-end="url(#w{pid}-{kind})"/>',
        kind="cycle" if arrow.in_cycle else "plain",
        inferred=" inferred" if arrow.is_inferred else "",
        path=arrow.path,
        pid=pid,
    )


def _node(node: Node, pid: int) -> Markup:
    group, behind, place = node.group, "", ""
    if len(group.owners) > 1:
        behind = fill('<rect x="4" y="4" width="{}" height="{}" rx="8"/>', node.width, node.height)
    if group.frame:
        file_and_line = group.frame.place.rpartition("/")[2]
        place = fill('<text x="12" y="80">{}</text>', shorten(file_and_line, 32))
    return fill(
        _NODE,
        anchor=_anchor(group, pid),
        cycle="" if group.cycle is None else " cycle",
        x=node.x,
        y=node.y,
        width=node.width,
        height=node.height,
        title=group.title,
        behind=behind,
        name=shorten(group.title, 30),
        holds=shorten(f"holds {some(group.keeps + group.holds) or 'nothing'}", 32),
        wait=shorten(_doing(group), 32),
        place=place,
    )


def _doing(group: Group) -> str:
    if group.awaits:
        return f"awaits {group.awaits}"
    if group.first.waits_on:
        return f"waits on {group.first.waits_on}"
    return f"waits in {group.first.waits_in}" if group.first.waits_in else "at work"


def owner(group: Group, pid: int) -> Markup:
    key, in_cycle = _anchor(group, pid), group.cycle is not None
    body = [fill('<p class="links">{}</p>', joined(_links(group, pid))), _stack(group.stack, key)]
    if len(group.owners) > 1:
        body.append(fill(_MEMBERS, key=key, rows=joined(map(_member, group.owners))))
    time = "" if group.seconds is None else duration(group.seconds)
    return fill(
        _ENTRY,
        cycle=" cycle" if in_cycle else "",
        key=key,
        open=" open" if in_cycle or (group.waiters and not group.awaits) else "",
        name=shorten(group.title, 200),
        chips=joined(_chips(group)),
        place=group.frame.place if group.frame else "",
        time=fill('<span class="time">{}</span>', time),
        body=joined(body),
    )


def _chips(group: Group) -> Iterator[Markup]:
    first = group.first
    if group.cycle is not None:
        yield _chip("in a cycle", "bad")
    yield from (_chip(f"holds {some(held)}", "hold") for held in (group.holds, group.keeps) if held)
    if first.permits_loads:
        yield _chip("permits loads", "good")
    if group.awaits:
        yield _chip(f"awaits {group.awaits}", "warn")
    if first.waits_in:
        yield _chip(f"waits in {first.waits_in}", "warn" if first.overdue else "")
    if first.holder_unknown:
        yield _chip(f"{'other holders' if first.waits_for else 'holder'} unknown")


def _links(group: Group, pid: int) -> Iterator[Markup]:
    for words, others in (("Blocked by", group.blockers), ("Blocks", group.waiters)):
        if others:
            links = (
                fill('<a href="#{}">{}</a>', _anchor(other, pid), shorten(other.title, 60))
                for other in others[:_MOST_LINKS]
            )
            rest = f" and {len(others) - _MOST_LINKS} more" if others[_MOST_LINKS:] else ""
            yield fill("<span>{} {}{}</span>", words, joined(links, ", "), rest)


def _member(member: OwnerReport) -> Markup:
    seconds = member.seconds or member.waited
    return fill(
        _ROW,
        shorten(member.title, 200),
        some(member.holds + member.keeps),
        member.awaits or member.waits_on or "",
        some(member.blocked_by or member.waits_for, 3, "#{}".format),
        duration(seconds) if seconds else "",
    )


def ractor(ractor: AppRactor, key: str) -> Markup:
    chips = [_chip(f"pid {ractor.pid}")] if ractor.pid else []
    if ractor.stack:
        chips.append(_chip(f"waits in {ractor.waits_in}" if ractor.waits_in else "at work"))
    else:
        chips.append(_chip("did not say where it is", "warn"))
    return fill(
        _ENTRY,
        cycle="",
        key=key,
        open="",
        name=shorten(ractor.label, 200),
        chips=joined(chips),
        place=ractor.frame.place if ractor.frame and ractor.frame.is_app else "",
        time="",
        body=_stack(ractor.stack, key),
    )


def reloads(records: Sequence[ReloadRecord]) -> Markup:
    return fill(_RELOADS, rows=joined(map(_reload, reversed(records))))


def _reload(record: ReloadRecord) -> Markup:
    return fill(
        _ROW,
        clock(record.at),
        _chip(record.way, "hold" if record.way == "replaced" else ""),
        fill("<code>{}</code>", some(record.files, 5)),
        record.reason or ("Saved" if record.files else ""),
        duration(record.seconds),
    )

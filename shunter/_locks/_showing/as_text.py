"""The report as text, for curl and for the log."""

from collections.abc import Iterator, Sequence

from .._judging.diagnosis import Diagnosis
from .._judging.graph import Group
from .._report import HOLDERS_NOT_KNOWN, OwnerReport, Stack, WorkerReport
from .._words import clock, count, duration, printable, some

_FRAMES_IN_THE_LOG = 2


def render_text(reports: Sequence[WorkerReport]) -> str:
    lines = [line for report in reports for line in _worker(Diagnosis(report))] or ["No workers."]
    return "\n".join(map(printable, lines)).rstrip("\n") + "\n"


def render_cycle(report: WorkerReport) -> str:
    """Describe a deadlock in a few lines, for the log. The report has only the cycle's owners."""
    diagnosis = Diagnosis(report)
    findings = [it for it in diagnosis.findings if it.kind == "deadlock"]
    lines = [f"  {headline}" for headline in dict.fromkeys(it.headline for it in findings)]
    for group in diagnosis.groups:
        lines.append(f"  {group.title}: {_state(group.first)}")
        # The line that took a lock is often in the caller of the one that waits.
        own_frames = tuple(frame for frame in group.stack if frame.is_app)
        lines += _stack(own_frames[-_FRAMES_IN_THE_LOG:] or group.stack[-1:])
    lines += [f"  {advice}" for advice in dict.fromkeys(it.advice for it in findings)]
    return "\n".join(map(printable, lines))


def _worker(diagnosis: Diagnosis) -> Iterator[str]:
    report = diagnosis.report
    yield (
        f"Worker {report.pid} (generation {report.generation}, {report.state}): "
        f"{diagnosis.status}, {count(len(report.owners), 'owner')}"
    )
    if not report.sees_holders:
        yield f"  {HOLDERS_NOT_KNOWN}"
    for finding in diagnosis.findings:
        yield ""
        yield f"  ! {finding.headline}"
        yield f"    {finding.advice}"
        yield from _stack(finding.stack or ((finding.frame,) if finding.frame else ()))
    for group in diagnosis.groups:
        yield ""
        yield from _group(group)
    for ractor in report.ractors:
        yield ""
        process = "" if ractor.pid is None else f" (pid {ractor.pid})"
        doing = f"waits in {ractor.waits_in}" if ractor.waits_in else "at work"
        yield f"  {ractor.label}{process}: {doing if ractor.stack else 'did not say where it is'}"
        yield from _stack(ractor.stack)
    if report.reloads:
        yield ""
        yield "  Recent reloads"
    for record in reversed(report.reloads):
        files = f": {some(record.files, 5)}" if record.files else ""
        reason = f" ({record.reason})" if record.reason else ""
        yield f"    {clock(record.at)} {record.way} in {duration(record.seconds)}{files}{reason}"
    yield ""


def _group(group: Group) -> Iterator[str]:
    mark = "" if group.cycle is None else " [in a cycle]"
    if len(group.owners) == 1:
        yield f"  {group.title}{mark}: {_state(group.first)}"
    else:
        yield f"  {group.title}{mark}"
        yield from (f"    {owner.title}: {_state(owner)}" for owner in group.owners)
    yield from _stack(group.stack)


def _state(owner: OwnerReport) -> str:
    def ids(numbers: tuple[int, ...]) -> str:
        return some(numbers, 5, "#{}".format)

    facts = (
        f"holds {', '.join(owner.holds + owner.keeps) or 'nothing'}",
        owner.permits_loads and "permits loads",
        owner.awaits and f"awaits {owner.awaits}",
        owner.blocked_by and f"blocked by {ids(owner.blocked_by)}",
        owner.waits_in and f"waits in {owner.waits_in}",
        owner.waits_for and f"waits for {ids(owner.waits_for)}",
        owner.holder_unknown and f"{'other holders' if owner.waits_for else 'holder'} unknown",
        owner.overdue and f"has waited {duration(owner.waited or 0)}",
        owner.seconds is not None and f"began {duration(owner.seconds)} ago",
    )
    return "; ".join(fact for fact in facts if fact)


def _stack(stack: Stack) -> Iterator[str]:
    for frame in stack:
        yield f"    {'>' if frame.is_app else ' '} {frame.place} in {frame.function}"
        if frame.source and (frame.is_app or frame is stack[-1]):
            yield f"          {frame.source}{'  [file saved since]' if frame.edited else ''}"

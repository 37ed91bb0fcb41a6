"""Says what is wrong in a worker, and what to do about it."""

from dataclasses import dataclass
from typing import Literal

from .._report import (
    BLOCKED_LOOP,
    HELD_KINDS,
    THREAD_POOL,
    Frame,
    Stack,
    WorkerReport,
    most_relevant_frame,
)
from .._words import count, duration, some
from .advice import advise_on_cycle, advise_on_wait
from .graph import Group, find_cycles, fold

Kind = Literal["deadlock", "silent", "blocked-loop", "debugger", "full-pool", "waiting"]

# From the worst to the mildest.
_STATUS: dict[Kind, str] = {
    "deadlock": "deadlocked",
    "silent": "not answering",
    "blocked-loop": "loop blocked",
    "debugger": "in the debugger",
    "full-pool": "thread pool full",
    "waiting": "waiting",
}
_FAULTS = ("deadlock", "silent", "blocked-loop")


@dataclass(frozen=True)
class Finding:
    kind: Kind
    headline: str
    advice: str
    frame: Frame | None = None
    # The stack behind `frame`, if no owner shows it.
    stack: Stack = ()

    @property
    def is_fault(self) -> bool:
        return self.kind in _FAULTS


class Diagnosis:
    def __init__(self, report: WorkerReport) -> None:
        self.report = report
        self.cycles = find_cycles(report.owners)
        self.groups = fold(report.owners, self.cycles)
        findings = [
            *_about_process(report),
            *_about_cycles(self.groups),
            *_about_waits(self.groups),
            *_about_long_waits(self.groups, report.sees_holders),
        ]
        self.findings = sorted(findings, key=lambda finding: list(_STATUS).index(finding.kind))
        self.rank = min((list(_STATUS).index(f.kind) for f in findings), default=len(_STATUS))
        if self.findings:
            self.status = _STATUS[self.findings[0].kind]
        else:
            self.status = "working" if report.owners else "idle"


def _about_process(report: WorkerReport) -> list[Finding]:
    stack = report.blocking_stack
    frame = most_relevant_frame(stack)
    kind: Kind
    if not report.answered:
        kind, headline = "silent", "The worker did not answer"
        advice = (
            "Its busiest thread is on this line. C code such as a runaway regular expression, or "
            "many threads that compute, can keep the GIL: bound the work, or move it to a ractor."
            if stack
            else "It is starting, ending, stopped or overloaded, or C code holds its GIL."
        )
    elif report.in_debugger:
        kind, headline = "debugger", "The worker is stopped in the debugger"
        advice = "Continue it in the terminal."
    elif any(frame.function == "<module>" for frame in stack):
        kind, headline = "blocked-loop", "The event loop is blocked by an import"
        advice = (
            "Requests wait for this line of a module's top level: do slow work in the lifespan."
        )
    elif stack:
        kind, headline = "blocked-loop", "The event loop is blocked"
        advice = (
            "No other request in this worker moves until this line returns: await an async "
            "version of it, or run it with asyncio.to_thread."
        )
    else:
        return []
    return [Finding(kind, headline, advice, frame, stack)]


def _about_cycles(groups: list[Group]) -> list[Finding]:
    cycles: dict[int, list[Group]] = {}
    for group in groups:
        if group.cycle is not None:
            cycles.setdefault(group.cycle, []).append(group)
    findings = []
    for members in cycles.values():
        headline = f"Deadlock: {_titles(members)} wait for each other"
        if len(members) == 1 and len(members[0].owners) == 1:
            headline = f"Deadlock: {members[0].title} waits for itself"
        if advice := advise_on_cycle(members):
            frame = next(group.frame for group in members if group.first.wait_kind in HELD_KINDS)
            findings.append(Finding("deadlock", headline, advice, frame))
            continue
        # Waiting for the interlock is normal. The wait to change is one outside the interlock.
        culprits = [group for group in members if not group.awaits and _held_up(group)]
        for group in culprits:
            findings.append(Finding("deadlock", headline, _advice(group), group.frame))
        if not culprits:
            advice = "Remove one of these waits, or take the locks in the same order everywhere."
            findings.append(Finding("deadlock", headline, advice, members[0].frame))
    return findings


def _about_waits(groups: list[Group]) -> list[Finding]:
    findings = []
    for group in groups:
        if group.first.waits_in == THREAD_POOL:
            headline = f"The thread pool is full, with {count(len(group.owners), 'call')} queued"
            advice = (
                "Every thread for sync endpoints is taken: shorten what they wait for, or raise "
                "total_tokens of anyio's default thread limiter."
            )
            findings.append(Finding("full-pool", headline, advice))
        elif group.cycle is None and not group.awaits and (waiters := _held_up(group)):
            headline = f"{_titles(waiters)} must wait for {group.title}"
            findings.append(Finding("waiting", headline, _advice(group), group.frame))
    return findings


def _about_long_waits(groups: list[Group], sees_holders: bool) -> list[Finding]:
    late = [g for g in groups if g.cycle is None and any(owner.overdue for owner in g.owners)]
    # A group that blocks other groups is described in their finding, and needs none itself.
    described = {blocker for group in late for blocker in group.blockers if blocker is not group}
    findings = []
    for group in sorted(late, key=lambda group: not group.blockers):
        if group.blockers or group not in described:
            verb = "has" if len(group.owners) == 1 else "have"
            time = duration(group.waited or 0)
            headline = f"{group.title} {verb} waited {time} in {group.first.waits_in}"
            advice = advise_on_wait(group, sees_holders)
            findings.append(Finding("waiting", headline, advice, group.frame))
    return findings


def _titles(groups: list[Group]) -> str:
    titles = [group.title for group in groups]
    return " and ".join(titles) if len(titles) == 2 else some(titles)


def _held_up(group: Group) -> list[Group]:
    """Return the groups that await what this one holds. For a cycle, only those in a cycle."""
    waiters = [waiter for waiter in group.waiters if waiter.awaits]
    return [waiter for waiter in waiters if group.cycle is None or waiter.cycle is not None]


def _advice(group: Group) -> str:
    """Return advice for an owner that blocks others, and awaits nothing in the interlock."""
    wait = group.first.waits_in
    wanted = {owner.awaits for waiter in _held_up(group) for owner in waiter.owners}
    if locks := [held for held in group.holds if held.startswith("lock ") and held in wanted]:
        held = some(locks)
        remedy = "release the lock before waiting" if wait else "hold the lock for less of the work"
    elif exclusive := [held for held in group.holds if held in ("loading", "unloading")]:
        held = exclusive[-1]
        remedy = "nothing else runs until that ends"
        if wait:
            remedy += ", so move the wait out of it"
    else:
        held = "running"
        if "loading" in wanted and not group.first.permits_loads:
            remedy = f"wrap {'it' if wait else 'any long wait'} in permit_concurrent_loads"
        elif group.cycle is not None:
            remedy = (
                "no permit lets an unload in, so the child must use executor.wrap(), "
                "not reloader.wrap() or unloading()"
            )
        else:
            remedy = "the unload goes ahead when it has finished"
    if wait == BLOCKED_LOOP:
        remedy = "it cannot go on until the call that blocks the loop is moved to a thread"
    doing = f"waits in {wait}" if wait else "is at work"
    return f"{group.subject} {doing} while holding {held}: {remedy}."

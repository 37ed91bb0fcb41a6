"""The text of the interlock's errors, and of the report that is logged after a long wait."""

from __future__ import annotations

import time
import traceback
from collections.abc import Sequence

from .._graph import Wait, lock_holds
from .._holds import Hold, chain
from .snapshot import OwnerSnapshot, awaited
from .stacks import name_of

_MOST_NAMED = 5
_MOST_STACKS = 20


def describe_timeout(wait: Wait, timeout: float) -> str:
    return f"{_who(wait)} gave up waiting for {awaited(wait)} after {timeout:g} s"


def describe_cycle(cycle: Sequence[tuple[Wait, Hold | Wait]]) -> str:
    lines = [f"waiting for {awaited(cycle[0][0])} would never end:"]
    for index, (wait, blocker) in enumerate(cycle):
        lines.append(f"  {_who(wait)} waits for {awaited(wait)} at {wait.line},")
        if isinstance(blocker, Wait):
            lines.append(f"    queued behind {_who(blocker)}, which waits for {awaited(blocker)}")
        else:
            taken = f", taken at {lock_holds[blocker]}" if blocker in lock_holds else ""
            lines.append(f"    while {_who(blocker)} holds {blocker.kind}{taken}")
        cause = cycle[(index + 1) % len(cycle)][0]
        if cause.freezes_loop and blocker.thread == cause.thread and blocker.task is not cause.task:
            lines.append(
                f"    and cannot go on, because the wait at {cause.line} blocks its event loop:"
                " use `async with` there"
            )
    return "\n".join(lines)


def describe_refused_unload(wait: Wait, running: Sequence[Hold]) -> str:
    return (
        f"waiting for unloading would never end: {_who(wait)} asks for it at {wait.line} while it"
        f" holds loading, and {_listed([_who(hold) for hold in running])} cannot finish running"
        " until that load ends"
    )


def describe_long_wait(wait: Wait, owners: Sequence[OwnerSnapshot]) -> str:
    now = time.monotonic()
    lines = [f"{_who(wait)} has waited {now - wait.since:.1f} s for {awaited(wait)} at {wait.line}"]
    names = {owner.id: _title(owner.name, owner.label) for owner in owners}
    # Owners that hold something and wait for none of our locks come first, because the cause of the
    # long wait is among them.
    ranked = sorted(owners, key=lambda owner: (not owner.holds, owner.awaits is not None))
    for owner in ranked[:_MOST_STACKS]:
        facts = [f"holds {', '.join(map(_printable, owner.holds)) or 'nothing'}"]
        if owner.permits_loads:
            facts.append("permits loads")
        if owner.awaits is not None:
            facts.append(f"awaits {_printable(owner.awaits)}")
        if owner.blocked_by:
            facts.append(f"blocked by {_listed([names[other] for other in owner.blocked_by])}")
        lines.append(f"\n{names[owner.id]}, for {now - owner.since:.1f} s: {'; '.join(facts)}")
        lines.append("".join(traceback.format_list(list(owner.stack))).rstrip())
    if len(ranked) > _MOST_STACKS:
        lines.append(f"\nand {len(ranked) - _MOST_STACKS} more owners")
    return "\n".join(lines)


def _who(party: Hold | Wait) -> str:
    hold = party.hold if isinstance(party, Wait) else party
    labels = (each.label for each in (hold, *chain(hold.outer)) if each.label is not None)
    return _title(name_of(party.task or party.thread), next(labels, None))


def _title(name: str, label: str | None) -> str:
    return _printable(name if label is None else f"{name} ({label})")


def _printable(text: object) -> str:
    """Escape control characters, so that a label from a request cannot forge a log line."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in str(text))


def _listed(names: Sequence[str]) -> str:
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")

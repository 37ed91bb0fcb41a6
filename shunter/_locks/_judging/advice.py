"""What to do about a wait for an ordinary lock, pool, queue or ractor."""

from .._report import BLOCKED_LOOP, HELD_KINDS, WaitKind
from .._words import some
from .graph import Group

_REMEDIES: dict[WaitKind | None, str] = {
    "lock": "Hold the lock for less of the work.",
    "semaphore": "Hold its permits for less of the work, or give it more.",
    "pool": "Give connections back before slow work, or make the pool larger.",
    "sqlite": "SQLite has one writer at a time: commit before slow work.",
    "signal": "Who should wake it is unknown: check that every path does, errors included.",
    "queue": "Who is at the queue's other end is unknown: check that it still runs.",
    "ractor": "The list of ractors says where each is. A timeout would end the wait.",
    "join": "Look at the work that it waits for, or give the wait a timeout.",
}
_UNKNOWN: dict[WaitKind | None, str] = {
    "pool": "no running function has the connection in hand, so it may have leaked",
    "sqlite": "it is another process, or a connection that cannot be singled out",
}
_NO_BLOCK = (
    "no open `with` block in this worker has it, so look for an acquire() without a release()"
)


def advise_on_wait(group: Group, sees_holders: bool) -> str:
    owner = group.first
    remedy = _REMEDIES.get(owner.wait_kind, "Check what it is waiting for, or give it a timeout.")
    if owner.wait_kind not in HELD_KINDS:
        return remedy
    if not group.blockers and not sees_holders:
        return f"The holder is not known on this Python: look in the other stacks. {remedy}"
    if not group.blockers:
        return f"The holder is unknown: {_UNKNOWN.get(owner.wait_kind, _NO_BLOCK)}."
    if any(blocker.cycle is not None for blocker in group.blockers):
        remedy = "Fix the deadlock, and this wait ends too."
    others = " Any other holders are unknown." if owner.holder_unknown else ""
    return f"Held by {some(group.blockers, 3, _describe_holder)}.{others} {remedy}"


def _describe_holder(group: Group) -> str:
    doing = group.awaits or group.first.waits_in
    place = f" at {group.frame.place}" if group.frame else ""
    return f"{group.title} ({f'waiting in {doing}' if doing else 'at work'}{place})"


def advise_on_cycle(members: list[Group]) -> str | None:
    """Return advice on a deadlock, or None if it involves no ordinary lock or pool."""
    waiters = [group for group in members if group.first.wait_kind in HELD_KINDS]
    if not waiters:
        return None
    kinds = {group.first.wait_kind for group in waiters}
    names = list(dict.fromkeys(kept for group in members for kept in group.keeps))
    if any(group.first.waits_in == BLOCKED_LOOP for group in members):
        remedy = (
            "A blocking wait has stopped the event loop, which the holder needs in order to let "
            "go: use asyncio's locks and async clients in async code, or wait in a thread."
        )
    elif kinds == {"pool"} and len(names) == 1:
        remedy = (
            "Every connection is held by someone who wants another: pass on the one in hand, or "
            "give it back first. A larger pool only puts this off."
        )
    elif kinds == {"sqlite"}:
        remedy = "Write through the connection that has the transaction, or commit it first."
    elif kinds == {"semaphore"} and len(names) == 1:
        remedy = "Every permit is held by someone who needs another: take one for the whole job."
    elif (
        len(names) > 1
        or sum(len(it.owners) for it in waiters) > 1
        or any(group.awaits for group in members)
    ):
        remedy = "Take them in the same order everywhere, or let go of one before the next."
    elif len(members) == 1:
        is_async = (members[0].first.waits_in or "").startswith(("asyncio", "anyio"))
        remedy = "It is not re-entrant: take it once, counting the work that its holder awaits."
        if not is_async:
            remedy += " Within one thread, an RLock would do."
    else:
        remedy = "Release it before waiting for work that needs it."
    return " ".join([*map(_part, members[:4]), remedy])


def _part(group: Group) -> str:
    owner = group.first
    wanted = group.awaits or owner.waits_on
    if owner.wait_kind == "pool":
        wanted = f"a connection of {wanted or 'the pool'}"
    wait = f"waits for {wanted}" if wanted else f"waits in {owner.waits_in or 'an await'}"
    held = some(group.keeps + [it for it in group.holds if it.startswith("lock ")])
    return f"{group.subject} holds {held} and {wait}." if held else f"{group.subject} {wait}."

"""What the log says of a reload by a new worker: where it resumed, and if it was slow, why."""

from .._checkpoints.resuming import Account, Taken

_SLOW_SECONDS = 0.25
# The share of a slow reload from which one part of it is worth naming.
_LARGE = 0.25


def tell(taken: Taken | None, reason: str | None, account: Account | None, entry: str) -> str:
    """`reason` is why it did not resume later."""
    story = f"resumed {taken.place}" if taken else "replaced"
    if reason:
        story += f" because {reason}"
    if taken is None:
        story += ", from a cold start"
    return story + (_advice(account, entry) if account else "")


def _advice(account: Account, entry: str) -> str:
    whole = account.import_seconds + account.startup_seconds
    if whole < _SLOW_SECONDS:
        return ""
    if account.startup_seconds > account.import_seconds:
        return (
            f". The lifespan's startup took {account.startup_seconds * 1000:.0f} ms:"
            " --keep-state would leave it running"
        )
    if account.obstacle is not None:
        return (
            f". No checkpoint comes after the point where {account.obstacle}:"
            " do that in the lifespan, or at the end of the import"
        )
    seconds, name = account.heaviest_library
    if seconds > whole * _LARGE:
        return (
            f". Importing {name} again took {seconds * 1000:.0f} ms:"
            f" import it first in {entry} to keep it"
        )
    return ". The rest of the import had to run again, as it need not for a handler's body"

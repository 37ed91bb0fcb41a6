class DeadlockError(RuntimeError):
    """The wait could never end, so it was not made."""


class LockOrderError(RuntimeError):
    """A lock was asked for by the holder of one whose rank is not lower."""

class DeadlockError(RuntimeError):
    """Raised in place of a wait that could never end."""


class LockOrderError(RuntimeError):
    """Raised when the holder of a ranked lock asks for a lock whose rank is not higher."""

"""What can go wrong between ractors.

`ClosedError` and `RemoteError` refer to a port and a ractor, so they are defined beside those.
"""


class RactorError(Exception):
    """The base of this package's errors."""


class MovedError(RactorError):
    """The object was moved to another ractor."""


class IsolationError(RactorError):
    """Something unshareable would be shared between ractors."""


class FrozenError(RactorError, TypeError, AttributeError):
    """An attempt to change what `make_shareable` froze.

    A tuple refuses with TypeError and a frozen dataclass with AttributeError, so this is both.
    """

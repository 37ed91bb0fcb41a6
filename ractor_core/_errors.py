"""What can go wrong between ractors."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ._port import Port
    from ._ractor import Ractor


class RactorError(Exception):
    """The base of this package's errors."""


class RemoteError(RactorError):
    """A ractor, or a call in a template, failed.

    `__cause__` is the exception, if there was one. `returncode` is as in `subprocess`: the exit
    code, or minus the signal's number, and None if no process ended.
    """

    def __init__(
        self, message: str, ractor: Ractor | None = None, returncode: int | None = None
    ) -> None:
        super().__init__(message)
        self.ractor = ractor
        self.returncode = returncode


class ClosedError(RactorError):
    """The port is closed, or the ractor has ended. From `select`, `port` says which."""

    port: Port | None = None


class MovedError(RactorError):
    """The object was moved to another ractor."""


class IsolationError(RactorError):
    """Something unshareable would be shared between ractors."""


class FrozenError(RactorError, TypeError, AttributeError):
    """An attempt to change what `make_shareable` froze.

    A tuple refuses with TypeError and a frozen dataclass with AttributeError, so this is both.
    """

"""Why the server cannot start, in words meant for its user."""

STARTUP_FAILURE = 3  # The exit status, as uvicorn's.


class OptionError(ValueError):
    """An option is wrong, or cannot apply together with the others."""


class StartupError(Exception):
    """The server cannot start. The message is shown without a traceback, so it must say why."""

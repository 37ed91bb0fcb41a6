"""Why the server cannot start, in words meant for its user."""


class OptionError(ValueError):
    """An option is wrong, or cannot apply together with the others."""


class StartupError(Exception):
    """The server cannot start. The message is shown without a traceback, so it must say why."""

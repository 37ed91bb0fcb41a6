"""Why the server cannot start, in words meant for its user."""


class OptionError(ValueError):
    """An option is wrong, or cannot apply together with the others."""


class StartupError(Exception):
    """The message is the whole story: it is shown without a traceback of ours."""

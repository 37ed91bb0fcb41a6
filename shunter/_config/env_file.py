"""The --env-file option."""

import io
import os
import re

from dotenv.main import DotEnv
from dotenv.parser import parse_stream

from .._errors import StartupError
from .text_file import read_text_file

_loaded: dict[str, str] = {}


def read_env_file(path: str | os.PathLike[str]) -> dict[str, str]:
    """Return the variables that the file adds. As in uvicorn, the real environment wins."""
    text = read_text_file(path, "--env-file")
    for statement in parse_stream(io.StringIO(text)):
        if statement.error:
            # A statement starts with the blank lines before it. It is not quoted: it may be secret.
            blank_lines = re.split(r"\S", statement.original.string)[0].count("\n")
            raise StartupError(
                f"Cannot read --env-file {os.fspath(path)}: line"
                f" {statement.original.line + blank_lines} is not NAME=value, or a quote on it is"
                " not closed."
            )
    values = DotEnv(None, stream=io.StringIO(text), override=False).dict()
    return {
        name: value
        for name, value in values.items()
        if value is not None and name not in os.environ
    }


def load_env_file(path: str | os.PathLike[str]) -> None:
    """Put the file's variables in os.environ, in place of those from the previous call."""
    while _loaded:
        name, value = _loaded.popitem()
        if os.environ.get(name) == value:
            del os.environ[name]
    _loaded.update(read_env_file(path))
    os.environ.update(_loaded)

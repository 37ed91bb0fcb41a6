"""The --log-config option. uvicorn would read the file in the locale's encoding only."""

import configparser
import json
import os
from typing import Any

from ._errors import StartupError
from ._text_file import read_text_file


def read_log_config(path: str | os.PathLike[str]) -> dict[str, Any] | configparser.ConfigParser:
    name = os.fspath(path)
    text = read_text_file(name, "--log-config")
    try:
        if name.lower().endswith(".json"):
            config = json.loads(text)
        elif name.lower().endswith((".yaml", ".yml")):
            import yaml  # type: ignore[import-untyped, unused-ignore]

            config = yaml.safe_load(text)
        else:
            return parse_ini(text, name)
    except Exception as error:
        raise StartupError(f"Cannot read --log-config {name}: {error}") from None
    if not isinstance(config, dict):
        raise StartupError(f"Cannot read --log-config {name}: it must hold a mapping.")
    return config


def parse_ini(text: str, name: str) -> configparser.ConfigParser:
    parser = configparser.ConfigParser()
    parser.read_string(text, name)
    return parser

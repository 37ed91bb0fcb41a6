"""The --log-config option. uvicorn would read the file in the locale's encoding only."""

import configparser
import json
import os
from collections.abc import Iterator
from typing import Any

from .._errors import StartupError
from .text_file import read_text_file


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


def fault_of_ini(parser: configparser.RawConfigParser) -> str | None:
    """Describe what is wrong with the INI file's structure, which logging's errors do not."""
    try:
        return next(_faults(parser), None)
    except configparser.Error as error:
        return str(error)


def _faults(parser: configparser.RawConfigParser) -> Iterator[str]:
    def listed(section: str, option: str) -> list[str]:
        text = parser.get(section, option, fallback="")
        return [name.strip() for name in text.split(",")] if text else []

    declared: dict[str, list[str]] = {}
    for kind in ("formatter", "handler", "logger"):
        if not parser.has_option(f"{kind}s", "keys"):
            yield f"it needs a section [{kind}s] with a line keys=, which may be empty."
        declared[kind] = listed(f"{kind}s", "keys")
        for name in declared[kind]:
            if not parser.has_section(f"{kind}_{name}"):
                yield f"[{kind}s] lists {name!r}, but there is no section [{kind}_{name}]."
    if "root" not in declared["logger"]:
        yield "the keys of [loggers] must include root."

    needs = {"handler": ("class",), "logger": ("handlers", "qualname")}
    references = {"formatter": "formatter", "target": "handler", "handlers": "handler"}
    for kind, options in needs.items():
        for section in (f"{kind}_{name}" for name in declared[kind]):
            for option in options[:1] if section == "logger_root" else options:
                if not parser.has_option(section, option):
                    yield f"[{section}] needs a line {option}=."
            for option, other in references.items():
                for name in listed(section, option):
                    if name not in declared[other]:
                        yield f"[{section}] names the {other} {name!r}, which [{other}s] lacks."

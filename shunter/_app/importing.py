"""Importing the app in a worker. Where only its module is known, its objects tell which it is."""

import inspect
import logging
import sys
from typing import Any

from .._uvicorn import ImportFromStringError, import_from_string

logger = logging.getLogger("uvicorn.error")

_USUAL_NAMES = ("app", "api", "application")


def import_app(name: str) -> Any:
    """`name` is module:attribute, or only the module."""
    if ":" not in name:
        import_from_string(f"{name}:__name__")  # for its way of reporting a missing module
    return import_from_string(_full_name(name))


def announce_app(name: str) -> None:
    """Apart from the import, which a worker may inherit, and which each reload repeats."""
    if ":" not in name:
        logger.info("Serving %s", _full_name(name))


def _full_name(name: str) -> str:
    """Call it once the module is imported. A FastAPI app is chosen as `fastapi dev` chooses."""
    if ":" in name:
        return name
    members = vars(sys.modules[name])
    usual = [each for each in _USUAL_NAMES if each in members]
    by_preference = [*(each for each in usual if each != "application"), *sorted(members)]
    fastapi = getattr(sys.modules.get("fastapi"), "FastAPI", ())
    # Not isinstance(), which would wake a lazy object.
    found = [each for each in by_preference if issubclass(type(members[each]), fastapi)]
    if found := found or [each for each in usual if _is_async(members[each])]:
        return f"{name}:{found[0]}"
    raise ImportFromStringError(
        f'Found no app in module "{name}". Tried every FastAPI instance, and an ASGI application'
        " named app, api or application. Give the app as module:attribute."
    )


def _is_async(thing: object) -> bool:
    return callable(thing) and any(map(inspect.iscoroutinefunction, (thing, type(thing).__call__)))

"""Importing the app in a worker. Where only its module is known, its objects tell which it is."""

import functools
import inspect
import logging
import sys
from typing import Any, cast

from .._uvicorn import ImportFromStringError, import_from_string

logger = logging.getLogger("uvicorn.error")

_USUAL_NAMES = ("app", "api", "application")
_MOST_WRAPPERS = 20


def import_app(name: str) -> Any:
    """Import and return the app. `name` is module:attribute, or only the module."""
    if ":" not in name:
        import_from_string(f"{name}:__name__")  # for its way of reporting a missing module
    return import_from_string(_full_name(name))


def announce_app(name: str) -> None:
    """Log which app was chosen, if `name` gave only a module.

    This is separate from the import, which a worker may inherit and each reload repeats.
    """
    if ":" not in name:
        logger.info("Serving %s", _full_name(name))


def docs_path_of(app: object) -> str | None:
    """Return the path of a FastAPI or Litestar app's API documentation, if it serves any."""
    for _ in range(_MOST_WRAPPERS):
        # A static lookup runs none of the app's code, such as a lazy object's __getattr__.
        member = functools.partial(inspect.getattr_static, app, default=None)
        if isinstance(path := member("docs_url"), str) and member("openapi_url"):
            return path
        if issubclass(type(app), getattr(sys.modules.get("litestar.app"), "Litestar", ())):
            config = cast(Any, app).openapi_config
            router = config and (config.openapi_router or config.openapi_controller)
            return str(router.path if router else config.path or "/schema") if config else None
        if (app := member("app")) is None:  # where middleware keeps what it wraps
            break
    return None


def _full_name(name: str) -> str:
    """Return module:attribute for an imported module, choosing as `fastapi dev` does."""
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

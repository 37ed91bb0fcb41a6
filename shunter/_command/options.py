"""Check the options of the command line or of run(), and turn them into Settings."""

import dataclasses
import math
import os
import sys
from collections.abc import Mapping
from typing import Any

from ractor_core._internal_api import CAN_FORK

from .. import _uvicorn
from .._config.env_file import load_env_file, read_env_file
from .._config.log_config import parse_ini
from .._config.settings import Settings
from .._errors import OptionError
from .app_search import FoundApp
from .django_search import SETTINGS_VARIABLE, with_runserver_features

_OURS = {field.name for field in dataclasses.fields(Settings)} - {"app", "uvicorn_options"}
_UVICORN_DEFAULTS = {
    name: default
    for name, default in (_uvicorn.OWN_DEFAULTS | _uvicorn.CONFIG_DEFAULTS).items()
    if name not in _OURS
} | {"timeout_worker_healthcheck": None}  # The watchdog is more patient unless this is given.

_OUR_RELOAD_OPTIONS = ("refresh", "keep_state", "fast", "libraries_first", "libraries_first_except")
_NEED_RELOAD = (
    *_OUR_RELOAD_OPTIONS,
    "reload_dirs",
    "reload_includes",
    "reload_excludes",
    "reload_delay",
)
_NEED_PRODUCTION = {
    "preload_app": "every worker starts from the latest checkpoint that is up to date",
    "limit_max_memory": "workers are not recycled by memory",
    "timeout_worker_healthcheck": "a stuck worker is left for you to look at",
}
_NEED_OUR_WORKERS = (*_OUR_RELOAD_OPTIONS, "preload_app", "limit_max_memory")
_MOVE_LIBRARIES = ("fast", "libraries_first")
_YES = ("1", "true", "t", "yes", "y", "on")  # as click reads a flag's variable
_FILES = ("ssl_keyfile", "ssl_certfile", "ssl_ca_certs")
_ABOVE_ZERO = ("workers", "timeout_request", "limit_max_memory", "limit_max_requests")
_NOT_BELOW_ZERO = (
    "fd",
    "limit_max_requests_jitter",
    "reload_delay",
    "timeout_graceful_shutdown",
    "timeout_keep_alive",
    "timeout_lame_duck",
    "timeout_worker_healthcheck",
)
# A readiness path that fails is of use only if the balancer has time to see it.
_LAME_DUCK_WITH_READINESS = 5


def make_settings(app: object, options: Mapping[str, Any]) -> Settings:
    """Check the options and return them as Settings.

    `options` holds only what the user gave, under the names of uvicorn.run().
    """
    if unknown := options.keys() - _OURS - _UVICORN_DEFAULTS.keys() - _uvicorn.UNAVAILABLE:
        raise TypeError(f"run() got an unexpected keyword argument {min(unknown)!r}")
    # Where None is not a value of its own, as it is for log_config, it stands for the default.
    given = {
        name: value
        for name, value in options.items()
        if value is not None or _UVICORN_DEFAULTS.get(name) is not None
    }
    _check_installed_uvicorn(given)
    _add_environment(given)
    name = _adopt(app, given) if isinstance(app, FoundApp) else _name_of(app)
    _check_mode(given)
    _check_values(given)

    if "readiness_path" in given and not given.get("reload") and CAN_FORK and not callable(app):
        given.setdefault("timeout_lame_duck", _LAME_DUCK_WITH_READINESS)
    if isinstance(given.get("log_level"), str):  # An older uvicorn knows lower case only.
        given["log_level"] = given["log_level"].lower()
    log_config: Any = given.get("log_config")
    if hasattr(log_config, "readline"):  # An open file could be read by one worker only.
        given["log_config"] = parse_ini(log_config.read(), "log_config")
    ours = {name: given.pop(name) for name in _OURS & given.keys()}
    names = ours.get("libraries_first_except", ())
    ours["libraries_first_except"] = (names,) if isinstance(names, str) else tuple(names)
    ours["app_dir"] = os.fspath(ours.get("app_dir", ""))
    return Settings(name, uvicorn_options=_UVICORN_DEFAULTS | given, **ours)


def without_effect_under_uvicorn(settings: Settings) -> list[str]:
    """Return the names of the given options that uvicorn's own server cannot apply."""
    options = settings.uvicorn_options
    names = [name for name in _NEED_OUR_WORKERS if getattr(settings, name)]
    for name in _uvicorn.OWN_DEFAULTS:
        applies = name in _uvicorn.CONFIG_DEFAULTS
        if name == "timeout_worker_healthcheck":
            applies = applies and settings.workers > 1 and options[name] != 0
        if options[name] != _UVICORN_DEFAULTS[name] and not applies:
            names.append(name)
    return names


def flag(name: str) -> str:
    repeatable = name in ("reload_dirs", "reload_includes", "reload_excludes")
    return "--" + (name[:-1] if repeatable else name).replace("_", "-")


def _name_of(app: object) -> str:
    """Return the import string by which a worker finds the app, or "" for the app itself."""
    if callable(app):
        return ""
    if not isinstance(app, str):
        raise OptionError(
            "The app must be an ASGI application, or an import string, such as 'main:app'. This"
            f" one is of type {type(app).__name__}."
        )
    module, _, attribute = app.partition(":")
    if not module or not attribute:
        raise OptionError(f"APP must have the form module:attribute, as main:app has, not {app!r}.")
    if module == "__main__":  # A worker's __main__ is not the user's script.
        script = sys.modules["__main__"]
        if spec := getattr(script, "__spec__", None):
            module = spec.name
        elif file := getattr(script, "__file__", None):
            module = os.path.splitext(os.path.basename(file))[0]
    return f"{module}:{attribute}"


def _adopt(found: FoundApp, given: dict[str, Any]) -> str:
    if given.get("factory") and ":" not in found.app:
        raise OptionError("--factory needs APP in the form module:attribute.")
    given["app_dir"] = found.app_dir
    app, is_django = found.app, SETTINGS_VARIABLE in found.environment
    if is_django and given.get("reload") and not (given.get("factory") or "interface" in given):
        app = with_runserver_features(app, found.is_wsgi)
        given |= {"factory": True, "interface": "asgi3"}
    elif found.is_wsgi:
        given.setdefault("interface", "wsgi")
    from_file = read_env_file(given["env_file"]) if "env_file" in given else {}
    environment = dict(found.environment)
    if not is_django:  # it was found as the fastapi command finds an app
        if given.get("reload"):  # `fastapi dev` sets it, and `fastapi run` does not
            environment["FASTAPI_ENV"] = "development"
        if "port" not in given and (port := os.environ.get("PORT", "").strip()):
            if not port.isdecimal() or int(port) > 65535:
                raise OptionError(f"PORT must be a whole number from 0 to 65535, not {port!r}.")
            given["port"] = int(port)
    for name in environment.keys() - from_file.keys():
        os.environ.setdefault(name, environment[name])
    return app


def _check_installed_uvicorn(given: dict[str, Any]) -> None:
    lacking = set(_uvicorn.UNAVAILABLE)
    # With --reload, uvicorn's server owns the connections, so it has to implement the lame duck.
    if given.get("reload") and "timeout_lame_duck" not in _uvicorn.CONFIG_DEFAULTS:
        lacking.add("timeout_lame_duck")
    for name in sorted(lacking & given.keys()):
        if given.pop(name):
            shown = name if name == "ssl_context_factory" else flag(name)
            mode = " with --reload" if name in _uvicorn.OWN_DEFAULTS else ""
            raise OptionError(
                f"{shown}{mode} needs a later uvicorn than the installed {_uvicorn.VERSION}."
            )


def _add_environment(given: dict[str, Any]) -> None:
    if "env_file" in given and not os.path.isfile(given["env_file"]):
        load_env_file(given.pop("env_file"))  # A pipe can be read only once.
    environment = dict(os.environ)
    if "env_file" in given:
        environment |= read_env_file(given["env_file"])

    if "workers" not in given and (workers := environment.get("WEB_CONCURRENCY", "").strip()):
        if not workers.isdecimal() or int(workers) < 1:
            raise OptionError(f"WEB_CONCURRENCY must be a whole number above 0, not {workers!r}.")
        given["workers"] = int(workers)
    if token := environment.get("SHUNTER_DEBUG_TOKEN"):
        given.setdefault("debug_token", token)
    if given.get("reload"):
        # Not only the command reads these, but shunter.run() and Django's runserver too.
        for name in _MOVE_LIBRARIES:
            if environment.get(f"SHUNTER_{name.upper()}", "").strip().lower() in _YES:
                given.setdefault(name, True)
        if names := environment.get("SHUNTER_LIBRARIES_FIRST_EXCEPT", "").split():
            given.setdefault("libraries_first_except", names)
    # Production workers read this one from their own environment, so that SIGHUP renews it.
    if given.get("reload") and "FORWARDED_ALLOW_IPS" in environment:
        given.setdefault("forwarded_allow_ips", environment["FORWARDED_ALLOW_IPS"])


def _check_mode(given: Mapping[str, Any]) -> None:
    if given.get("reload"):
        for name, reason in _NEED_PRODUCTION.items():
            if given.get(name, False) is not False:
                raise OptionError(f"{flag(name)} cannot apply with --reload, where {reason}.")
        moving = next(filter(given.get, _MOVE_LIBRARIES), None)
        if given.get("libraries_first_except") and not moving:
            raise OptionError(
                "--libraries-first-except cannot apply without --libraries-first or --fast."
            )
        if moving and not given.get("preload", True):
            raise OptionError(f"{flag(moving)} cannot apply together with --no-preload.")
        return
    for name in _NEED_RELOAD:
        if given.get(name):
            raise OptionError(f"{flag(name)} cannot apply without --reload.")
    if given.get("preload_app") and not given.get("preload", True):
        raise OptionError("--preload-app cannot apply together with --no-preload.")
    if "debug_path" in given and "debug_token" not in given:
        raise OptionError("--debug-path cannot apply without --debug-token or --reload.")


def _check_values(given: Mapping[str, Any]) -> None:
    for name in (*_ABOVE_ZERO, *_NOT_BELOW_ZERO):
        value = given.get(name, 1)
        in_range = isinstance(value, int | float) and 0 <= value < math.inf
        if not in_range or (value == 0 and name in _ABOVE_ZERO):
            least = "above 0" if name in _ABOVE_ZERO else "that is 0 or more"
            raise OptionError(f"{flag(name)} must be a number {least}, not {value!r}.")
    if not 0 <= int(given.get("port", 0)) <= 65535:
        raise OptionError(f"--port must be from 0 to 65535, not {given['port']}.")
    if "uds" in given and "fd" in given:
        raise OptionError("--uds cannot apply together with --fd.")

    for name in ("debug_path", "readiness_path"):
        if not given.get(name, "/").startswith("/"):
            raise OptionError(f"{flag(name)} must start with a slash, unlike {given[name]!r}.")
    if not given.get("debug_token", "unset").strip():
        raise OptionError("--debug-token must not be empty.")
    level = given.get("log_level")
    if isinstance(level, str) and level.lower() not in _uvicorn.LOG_LEVELS:
        levels = ", ".join(_uvicorn.LOG_LEVELS)
        raise OptionError(f"--log-level must be one of {levels}, not {level!r}.")

    if not os.path.isdir(given.get("app_dir") or "."):
        raise OptionError(f"--app-dir {given['app_dir']} is not a folder.")
    for name in _FILES:
        if given.get(name) and not os.path.exists(given[name]):
            raise OptionError(f"{flag(name)} {given[name]} does not exist.")
    has_certificate = given.get("ssl_certfile") or given.get("ssl_context_factory")
    if given.get("ssl_keyfile") and not has_certificate:
        raise OptionError("--ssl-keyfile cannot apply without --ssl-certfile.")
    if given.get("http2") and given.get("http") != "zttp":
        raise OptionError("--http2 cannot apply without --http zttp.")

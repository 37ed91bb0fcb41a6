"""Start a server from Python."""

import contextlib
import dataclasses
import importlib
import logging
import ssl
import sys
from collections.abc import Callable
from typing import Any

from ractor_core import Ractor
from ractor_core._internal_api import CAN_FORK, fork_template, worker_template

from .. import _uvicorn
from .._config.settings import Settings
from .._errors import STARTUP_FAILURE, StartupError
from .._libraries import enter_project
from .app_search import FoundApp
from .options import make_settings

logger = logging.getLogger("uvicorn.error")


def run(app: str | Callable[..., Any], **options: Any) -> None:
    """Serve `app`, an import string such as "main:app", until a signal stops the server.

    Takes the keywords of uvicorn.run(), and Shunter's own flags with underscores for dashes.
    Given the app itself, or on Windows, it serves with uvicorn's own server.
    Raises ValueError for a wrong option, and SystemExit if the server cannot start.
    """
    serve_or_exit(app, options, is_own_process=False)


def serve_or_exit(app: object, options: dict[str, Any], is_own_process: bool) -> None:
    """Serve until stopped, and raise SystemExit if the server fails.

    `is_own_process` says that none of the user's code has run in this process.
    """
    try:
        _uvicorn.check_parts()
        settings = make_settings(app, options)
        if CAN_FORK and Ractor.current() != Ractor.main():
            raise StartupError(
                "shunter.run() was called in a worker, as it imported the app. Put the call under"
                ' `if __name__ == "__main__":`.'
            )
        log_message = app.log_message if isinstance(app, FoundApp) else None
        if CAN_FORK and not callable(app):
            status = _serve(settings, is_own_process, log_message)
        else:
            status = _serve_with_uvicorn(settings, app, log_message)
    except StartupError as error:
        if logger.isEnabledFor(logging.ERROR):
            logger.error("%s", error)
        else:  # A logging configuration that forgets uvicorn's loggers turns them off.
            print(error, file=sys.stderr)
        status = STARTUP_FAILURE
    except KeyboardInterrupt:  # It came before the server had handlers of its own.
        status = 0
    if status:
        sys.exit(status)


def _serve(settings: Settings, is_own_process: bool, log_message: str | None) -> int:
    # Every worker imports this module, and needs only one of the two modes. Windows has neither.
    from .._system.terminal import restoring_echo

    if settings.reload:
        from .._development import serve
    else:
        from .._production import serve

    if settings.fast:  # Only here, so that no warning names a flag that was not given.
        settings = dataclasses.replace(settings, libraries_first=True)
    if settings.uvicorn_options["loop"] in ("auto", "uvloop"):
        with contextlib.suppress(ImportError):  # so that no worker waits for it
            importlib.import_module("uvloop")
    template = fork_template() if is_own_process else worker_template()
    # A log formatter, a loop or a protocol that an option names may be one of the app's modules.
    enter_project(settings.app_dir)
    _check_uvicorn_config(settings)
    if log_message:
        logger.info("%s", log_message)
    with restoring_echo():
        return serve(settings, template)


def _serve_with_uvicorn(settings: Settings, app: object, log_message: str | None) -> int:
    from .uvicorn_server import serve

    if settings.app_dir or not callable(app):
        enter_project(settings.app_dir)
    _check_uvicorn_config(settings)
    if log_message:
        logger.info("%s", log_message)
    if not callable(app):
        return serve(settings, settings.app, "this system cannot fork a process")
    if settings.reload or settings.workers > 1:
        option = "reload=True" if settings.reload else f"workers={settings.workers}"
        raise StartupError(
            f"{option} needs the app as an import string, such as 'main:app', because each worker"
            " is a process that imports it for itself."
        )
    return serve(settings, app, "run() was given the app itself, and not an import string")


def _check_uvicorn_config(settings: Settings) -> None:
    """Let uvicorn load all but the app, so that a wrong option is reported once, and by name."""

    async def no_app(scope: Any, receive: Any, send: Any) -> None: ...

    config = settings.uvicorn_config(no_app, factory=False, interface="asgi3")
    chosen = {name: getattr(config, name) for name in ("http", "ws", "loop")}
    if not config.is_ssl and not config.headers and set(chosen.values()) == {"auto"}:
        return  # Nothing can be wrong, and the protocols would take time and memory to import.
    try:
        _uvicorn.load(config)
        _uvicorn.loop_factory(config)
    except (ssl.SSLError, OSError) as error:
        raise StartupError(
            f"Cannot set up TLS: {error}. Check that --ssl-certfile and --ssl-keyfile are readable"
            " PEM files that belong together, and the other --ssl options."
        ) from None
    except (ImportError, _uvicorn.ImportFromStringError, KeyError) as error:
        flags = " ".join(f"--{name} {value}" for name, value in chosen.items() if value != "auto")
        # An older uvicorn looks the name up in a table, and takes no import string.
        cause = f"uvicorn {_uvicorn.VERSION} has no " if isinstance(error, KeyError) else ""
        raise StartupError(f"Cannot load {flags}: {cause}{error}") from None
    except UnicodeEncodeError as error:
        raise StartupError(f"--header must be Latin-1 text, unlike {error.object!r}.") from None

"""uvicorn's own server, with the executor and the locks page around the app.

It serves where Shunter cannot start workers of its own: on a system without fork, and for an app
that exists only in this process.
"""

import contextlib
import functools
import inspect
import logging
import socket
from collections.abc import Callable
from pathlib import Path
from typing import Any

import uvicorn
from starlette.types import ASGIApp, Receive, Scope, Send
from uvicorn.supervisors import ChangeReload, Multiprocess

from .. import _barrier, _locks, _uvicorn
from .._app.importing import announce_app, import_app
from .._config.env_file import load_env_file
from .._config.settings import Settings
from .._errors import STARTUP_FAILURE, OptionError
from .._libraries import enter_project, reloader_internals
from .._middleware.executions import ExecutorMiddleware
from .._middleware.own_paths import with_own_paths
from .._middleware.time_limit import TimeLimitMiddleware
from .._process import reloader
from .._sockets.listeners import locks_page_address
from .options import flag, without_effect_under_uvicorn

logger = logging.getLogger("uvicorn.error")

_HEALTHCHECK = "timeout_worker_healthcheck"


def serve(settings: Settings, app: object, reason: str) -> int:
    """Do what uvicorn.run() does, and return the exit status. `app` may be an import string."""
    config = make_config(settings, app, reason)
    server = uvicorn.Server(config)
    with contextlib.suppress(KeyboardInterrupt):
        if config.should_reload:
            listener = config.bind_socket()
            logger.info("If a request hangs, see %s", locks_page_address(settings))
            ChangeReload(config, target=server.run, sockets=[listener]).run()
        elif config.workers > 1:
            # A later uvicorn makes each worker's server by itself.
            takes_target = "target" in inspect.signature(Multiprocess).parameters
            target: dict[str, Any] = {"target": server.run} if takes_target else {}
            Multiprocess(config, sockets=[config.bind_socket()], **target).run()
        else:
            _wrap_at_load(config, settings, is_ready=lambda: not server.should_exit)
            if _uvicorn.IMPORTS_BEFORE_HANDLING_SIGNALS:  # and so before its loop runs
                config.app = _imported(config.app, settings)
            server.run()
    if config.uds and server.started:
        Path(config.uds).unlink(missing_ok=True)
    return 0 if server.started or config.use_subprocess else STARTUP_FAILURE


def make_config(settings: Settings, app: object, reason: str) -> uvicorn.Config:
    """Return a Config that wraps the app as it loads it, and log why uvicorn's server is in use."""
    options = settings.uvicorn_options
    for name in ("uds", "fd"):
        if options[name] is not None and not hasattr(socket, "AF_UNIX"):
            raise OptionError(f"{flag(name)} cannot apply on a system without Unix sockets.")
    if options["env_file"]:
        load_env_file(options["env_file"])
    overrides = {name: value for name, value in options.items() if name.startswith("reload_")}
    if _HEALTHCHECK in _uvicorn.CONFIG_DEFAULTS:
        # Given 0, which turns our watchdog off, uvicorn would kill every worker.
        overrides[_HEALTHCHECK] = options[_HEALTHCHECK] or _uvicorn.CONFIG_DEFAULTS[_HEALTHCHECK]
    config = settings.uvicorn_config(
        app, reload=settings.reload, workers=settings.workers, **overrides
    )
    _wrap_at_load(config, settings)
    logger.info("Shunter uses uvicorn's own server, because %s.", reason)
    for name in without_effect_under_uvicorn(settings):
        logger.warning("%s has no effect under uvicorn's own server.", flag(name))
    return config


def _wrap_at_load(config: uvicorn.Config, settings: Settings, **options: Any) -> None:
    # uvicorn pickles the config for each process that it spawns, and this goes along.
    vars(config)["load"] = functools.partial(_load, config, settings, **options)


def _imported(app: object, settings: Settings) -> Any:
    if not isinstance(app, str):
        return app
    enter_project(settings.app_dir)
    try:
        found = import_app(app)
    except _uvicorn.ImportFromStringError as error:
        logger.error("Error loading ASGI app. %s", error)
        raise SystemExit(STARTUP_FAILURE) from None
    announce_app(app)
    return found


def _load(
    config: uvicorn.Config, settings: Settings, is_ready: Callable[[], bool] = lambda: True
) -> None:
    """Stands in for `Config.load`, in each process that serves."""
    if config.workers > 1 and not config.should_reload:
        _barrier.stand_alone()
    found = _imported(config.app, settings)
    # Of a TypeError in a factory that it has called, uvicorn would show no traceback.
    config.app, config.factory = found() if config.factory else found, False
    uvicorn.Config.load(config)

    class PreparingLifespan(config.lifespan_class):  # type: ignore[name-defined, misc]
        async def startup(self) -> None:
            await reloader.aprepare()
            await super().startup()

    config.lifespan_class = PreparingLifespan
    app = _in_executions(config.loaded_app)
    if settings.timeout_request:
        app = TimeLimitMiddleware(app, settings.timeout_request)
    config.loaded_app = with_own_paths(app, settings, _locks.report_this_process, is_ready)


def _in_executions(app: ASGIApp) -> ASGIApp:
    wrapped = ExecutorMiddleware(app)

    async def call(scope: Scope, receive: Receive, send: Send) -> None:
        # A ReloadingApp begins its own executions. One around it would hold its reload up for ever.
        chosen = app if reloader_internals.is_hosted(reloader) else wrapped
        return await chosen(scope, receive, send)

    return call

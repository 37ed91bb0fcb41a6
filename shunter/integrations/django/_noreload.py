"""`runserver --noreload`. As under Django there is one process, so nothing in it runs twice."""

import asyncio
import contextlib
from typing import Any

import click
import uvicorn
from django.core.management import CommandError
from starlette.types import ASGIApp

from ... import _uvicorn
from ..._command.cli import given_options
from ..._command.cli import main as shunter_command
from ..._command.options import make_settings
from ..._config.settings import Settings
from ..._errors import OptionError, StartupError
from ..._locks import DebugLocksMiddleware
from ..._middleware.executions import ExecutorMiddleware
from ..._middleware.own_paths import ReadinessMiddleware
from ..._middleware.time_limit import TimeLimitMiddleware
from ..._process import reloader
from ._application import application_of
from ._checks import CHECKS, check
from ._first_process import choose_port, server_flags
from ._overrides import overrides

# Django's server does not wait for open streams either.
_SHUTDOWN_SECONDS = 1


def serve(command: Any, args: tuple[Any, ...], options: dict[str, Any]) -> None:
    check(command, options, CHECKS)
    port = choose_port(command)
    try:
        settings = _settings(server_flags(command, port, options))
        # This configures logging. It comes first, for loading the application does so again.
        config = settings.uvicorn_config(None)
    except (click.UsageError, OptionError, StartupError) as error:
        raise CommandError(str(error)) from None
    config.app = _wrap(application_of(command, args, options), settings)
    config.timeout_graceful_shutdown = config.timeout_graceful_shutdown or _SHUTDOWN_SECONDS
    server = uvicorn.Server(config)
    with config.bind_socket() as listener, contextlib.suppress(KeyboardInterrupt):
        listener.listen()
        if overrides(command, "on_bind"):
            command.on_bind(port)
        with asyncio.Runner(loop_factory=_uvicorn.loop_factory(config)) as runner:
            runner.run(reloader.aprepare())
            runner.run(server.serve([listener]))
        if not server.started:
            raise CommandError("The application did not start.")


def _settings(flags: list[str]) -> Settings:
    """Parse the flags as the shunter command would, so that its variables apply too."""
    given = given_options(shunter_command.make_context("shunter", flags))
    return make_settings("django:runserver", given)


def _wrap(app: ASGIApp, settings: Settings) -> ASGIApp:
    app = ExecutorMiddleware(app)
    if settings.timeout_request:
        app = TimeLimitMiddleware(app, settings.timeout_request)
    if settings.debug_token:
        app = DebugLocksMiddleware(app, path=settings.debug_path, token=settings.debug_token)
    if settings.readiness_path:
        # uvicorn accepts no request before it is ready, or once it has begun to stop.
        app = ReadinessMiddleware(app, settings.readiness_path, is_ready=lambda: True)
    return app

"""`runserver --noreload`. As under Django there is one process, so nothing in it runs twice."""

import contextlib
from typing import Any

import click
import uvicorn
from django.core.management import CommandError

from ..._command.cli import given_options
from ..._command.cli import main as shunter_command
from ..._command.options import make_settings
from ..._command.uvicorn_server import make_config
from ..._config.settings import Settings
from ..._errors import OptionError, StartupError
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
        config = make_config(settings, None, "runserver was given --noreload")
    except (click.UsageError, OptionError, StartupError) as error:
        raise CommandError(str(error)) from None
    config.app = application_of(command, args, options)
    config.timeout_graceful_shutdown = config.timeout_graceful_shutdown or _SHUTDOWN_SECONDS
    server = uvicorn.Server(config)
    with config.bind_socket() as listener, contextlib.suppress(KeyboardInterrupt):
        listener.listen()
        if overrides(command, "on_bind"):
            command.on_bind(port)
        server.run([listener])
        if not server.started:
            raise CommandError("The application did not start.")


def _settings(flags: list[str]) -> Settings:
    """Parse the flags as the shunter command would, so that its variables apply too."""
    given = given_options(shunter_command.make_context("shunter", flags))
    return make_settings(lambda: None, given)  # The app itself is loaded later.

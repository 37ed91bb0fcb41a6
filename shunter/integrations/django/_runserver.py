"""Putting Shunter into `manage.py runserver`, in the place of Django's reloader and server.

Whichever runserver command Django finds runs as usual, up to two points. Where it would start
Django's reloader, the first process starts Shunter, whose workers run manage.py again and stop
there. Where it would call Django's or Daphne's `inner_run`, it gets one that serves with Shunter.
"""

import functools
import os
import sys
import threading
from collections.abc import Callable
from typing import Any, NoReturn

from django.core.management import BaseCommand, CommandError
from django.core.management.commands import runserver
from django.utils import autoreload

from ractor_core._internal_api import CAN_FORK

from ..._libraries import reloader_internals
from .._rerunning import CommandLine, command_of_this_process
from ._first_process import add_shunter_arguments, run_server, shunter_flags
from ._overrides import is_stock, why_shunter_cannot_serve

Options = dict[str, Any]

_NO_FORK = "this system cannot fork a process"


class ReadyToServe(BaseException):
    """Leaves manage.py in a worker, past its handlers, where Django would start its reloader."""

    def __init__(self, command: Any, inner_run: "functools.partial[None]") -> None:
        self.command, self.inner_run = command, inner_run


class Takeover:
    def __init__(self) -> None:
        # Set in a worker. It is given the command and the arguments of `inner_run`.
        self.serve_in_worker: Callable[[Any, tuple[Any, ...], Options], None] | None = None
        # The settings have been loaded by now, and the apps have not.
        self._environment_before_apps = dict(os.environb) if CAN_FORK else {}
        self._reloader: Callable[..., None] = autoreload.run_with_reloader
        plain_execute, plain_create_parser = BaseCommand.execute, BaseCommand.create_parser

        @functools.wraps(plain_execute)
        def execute(command: Any, *args: Any, **options: Any) -> Any:
            if _is_runserver(command):
                self._begin(command, options)
            return plain_execute(command, *args, **options)

        @functools.wraps(plain_create_parser)
        def create_parser(command: Any, *args: Any, **options: Any) -> Any:
            parser = plain_create_parser(command, *args, **options)
            if _is_runserver(command):
                add_shunter_arguments(parser)
            return parser

        _patch(BaseCommand, "execute", execute)
        _patch(BaseCommand, "create_parser", create_parser)
        # Now, for the module of the project's command may import this function by name.
        _patch(autoreload, "run_with_reloader", lambda *args, **kw: self._reloader(*args, **kw))

    def _begin(self, command: Any, options: Options) -> None:
        reason = why_shunter_cannot_serve(command, options) if CAN_FORK else _NO_FORK
        if self.serve_in_worker is not None:
            if reason:
                raise CommandError(
                    f"Shunter cannot serve this project any longer: {reason}."
                    " Start runserver again, and it will run without Shunter."
                )
            self._reloader = functools.partial(_stop_here, command)
            return _replace_inner_run(command, self.serve_in_worker)
        if options.get("use_reloader") and os.environ.get("RUN_MAIN") == "true":
            return None  # This is a child of Django's own reloader, whose parent has said why.
        rerun = command_of_this_process(_arguments_as_typed())
        is_main_thread = threading.current_thread() is threading.main_thread()
        if not (rerun and command._called_from_command_line and is_main_thread):
            # Whatever called it has prepared something in this very process.
            reason = reason or "runserver was not started as a command"
        if reason or not rerun:
            command.stdout.write(f"Django's own server runs, and not Shunter: {reason}.")
            for flag in shunter_flags(options):
                command.stdout.write(f"{flag} has no effect under Django's own server.")
            return command.stdout.flush()  # type: ignore[no-any-return]
        self._reloader = functools.partial(self._start_shunter, command, rerun, options)
        return _replace_inner_run(command, _serve_in_this_process)

    def _start_shunter(
        self, command: Any, rerun: CommandLine, options: Options, /, *_: object, **__: object
    ) -> None:
        run_server(command, rerun, options, self._environment_before_apps)


@functools.cache
def take_over_runserver() -> Takeover:
    return Takeover()


def _patch(owner: object, name: str, replacement: object) -> None:
    reloader_internals.MonkeyPatch(owner, name, replacement).open()


def _is_runserver(command: Any) -> bool:
    is_named = type(command).__module__.endswith(".runserver")
    return is_named or isinstance(command, runserver.Command)


def _stop_here(command: Any, main: Callable[..., None], /, *args: Any, **options: Any) -> NoReturn:
    raise ReadyToServe(command, functools.partial(main, *args, **options))


def _replace_inner_run(
    command: Any, serve: Callable[[Any, tuple[Any, ...], Options], None]
) -> None:
    def inner_run(self: Any, *args: Any, **options: Any) -> None:
        autoreload.raise_last_exception()  # Django has put off an error in the apps
        serve(self, args, options)

    for owner in type(command).__mro__:
        if "inner_run" in vars(owner) and is_stock(vars(owner)["inner_run"]):
            _patch(owner, "inner_run", inner_run)


def _serve_in_this_process(command: Any, args: tuple[Any, ...], options: Options) -> None:
    from ._noreload import serve  # The first process of a reloading server needs none of that.

    serve(command, args, options)


def _arguments_as_typed() -> list[str]:
    """After an error in an app, Django has taken --nostatic and its like out of sys.argv."""
    typed = sys.orig_argv
    return typed[typed.index("runserver") :] if "runserver" in typed else sys.argv[1:]

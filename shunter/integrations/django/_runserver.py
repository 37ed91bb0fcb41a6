"""Turning `manage.py runserver` into Shunter, whose workers run that command again.

So each has the settings, path and environment of a cold start, whatever manage.py does to them.
Whichever app's runserver Django finds still reads the arguments: only its `run` is ours.
"""

import functools
import json
import os
import socket
import sys
import threading
from typing import Any, NoReturn

from django.core.management import CommandError
from django.core.management.commands import runserver

from ..._config.project import project_folders
from ..._libraries import HOME, hosting
from .._rerunning import Command, become_python, command_of_this_process, environment_at_start

COMMAND_VARIABLE = "SHUNTER_RUNSERVER_COMMAND"
_FACTORY = f"{__package__}._site:load"
_djangos_run = runserver.Command.run


class ReadyToServe(BaseException):
    """Leaves manage.py in a worker, past its handlers, at the point where Django would serve."""

    def __init__(self, command: Any, options: dict[str, Any]) -> None:
        self.command, self.options = command, options


# Whether this is a worker, in the middle of manage.py.
is_rerunning = threading.Event()


@functools.cache
def take_over_runserver() -> None:
    runserver.Command.run = _run


def _run(self: Any, **options: Any) -> None:
    if is_rerunning.is_set():
        raise ReadyToServe(self, options)
    command = command_of_this_process(_arguments_as_typed())
    is_main_thread = threading.current_thread() is threading.main_thread()
    if command and self._called_from_command_line and is_main_thread:
        _become_shunter(command, self.addr, self.port, options)
    # What called it, such as `testserver`, has prepared something in this very process.
    self.stdout.write("Django's own server runs, as runserver was not started as a command.")
    _djangos_run(self, **options)


def _arguments_as_typed() -> list[str]:
    """After an error in an app, Django has taken --nostatic and its like out of sys.argv."""
    typed = sys.orig_argv
    return typed[typed.index("runserver") :] if "runserver" in typed else sys.argv[1:]


def _become_shunter(command: Command, host: str, port: str, options: dict[str, Any]) -> NoReturn:
    _return_to_the_first_folder(command)
    app_dir = command.project_folder
    environment = environment_at_start()
    environment[COMMAND_VARIABLE.encode()] = json.dumps(command).encode()
    flags = ["--factory", "--interface=asgi3", "--workers=1", f"--app-dir={app_dir}"]
    flags += [f"--host={_address(host, options['use_ipv6'])}", f"--port={port}"]
    if options["no_color"] or options["force_color"]:
        flags.append("--no-use-colors" if options["no_color"] else "--use-colors")
    if options["use_reloader"]:
        # By this, projects tell the process that serves from the one that watches.
        environment[b"RUN_MAIN"] = b"true"
        flags += ["--reload", *(f"--reload-dir={it}" for it in _folders_to_name(app_dir))]
    else:
        flags += ["--no-preload", "--timeout-worker-healthcheck=0"]
    # Django's own server believes these headers only if the settings say so.
    if not environment.keys() & {b"UVICORN_PROXY_HEADERS", b"FORWARDED_ALLOW_IPS"}:
        flags.append("--no-proxy-headers")
    become_python(["-m", "shunter", _FACTORY, *flags], environment)


def _return_to_the_first_folder(command: Command) -> None:
    """The project may have moved to another. Python joined the first to the script's name."""
    name = sys.argv[0]
    if not os.path.isabs(name) and command.script.endswith(os.sep + name):
        os.chdir(command.script.removesuffix(name))


def _address(name: str, is_ipv6: bool) -> str:
    if not is_ipv6 or ":" in name:
        return "0.0.0.0" if name == "0" else name
    try:
        return str(socket.getaddrinfo(name, None, socket.AF_INET6)[0][4][0])
    except OSError as error:
        raise CommandError(f"{name} has no IPv6 address: {error}") from None


def _folders_to_name(app_dir: str) -> list[str]:
    """None, unless there is code that Shunter would not find: naming any narrows what counts."""
    usual = project_folders(app_dir)
    roots = hosting.Roots(usual)
    others = [
        folder
        for folder in map(os.path.abspath, sys.path)
        if os.path.isdir(folder)
        and not (roots.has_folder(folder) or hosting.is_installed(folder))
        and folder not in (HOME, os.path.dirname(sys.executable))
    ]
    return [*usual, *others] if others else []

"""The process that the user started. As under Django, it stays and waits for the server."""

import argparse
import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
from typing import Any

from django.core.management import CommandError

from ..._config.project import project_folders
from ..._libraries import HOME, reloader_internals
from .._rerunning import CommandLine, environment_at_start, python_command

COMMAND_VARIABLE = "SHUNTER_RUNSERVER_COMMAND"
_FACTORY = f"{__package__}._site:load"


def run_server(
    command: Any, rerun: CommandLine, options: dict[str, Any], before_apps: dict[bytes, bytes]
) -> None:
    """Run `shunter --reload` as a child. Like Django's reloader, this returns at Ctrl-C and
    otherwise raises SystemExit, so that the project's cleanup and exit handlers run."""
    _return_to_the_first_folder(rerun)
    app_dir, port = rerun.project_folder, choose_port(command)
    # Each worker sets for itself what manage.py and the settings set. What came later may be a
    # mark that the first process leaves for its children, such as "the scheduler has started".
    environment = environment_at_start() | dict(os.environb.items() - before_apps.items())
    environment[COMMAND_VARIABLE.encode()] = json.dumps([port, *rerun]).encode()
    # By this, projects tell the process that serves from the one that watches.
    environment[b"RUN_MAIN"] = b"true"
    flags = [*server_flags(command, port, options), "--factory", f"--app-dir={app_dir}"]
    flags += ["--reload", *(f"--reload-dir={it}" for it in _folders_to_name(app_dir))]
    flags += shunter_flags(options)
    arguments = python_command(["-m", "shunter", _FACTORY, *flags])
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    sys.stdout.flush()
    sys.stderr.flush()
    with contextlib.suppress(KeyboardInterrupt):
        status = _wait_for(subprocess.Popen(arguments, env=environment, close_fds=False))
        sys.exit(status if status >= 0 else 128 - status)


def _wait_for(server: subprocess.Popen[bytes]) -> int:
    """Pass signals on, and never leave before the server has."""
    try:
        for number in (signal.SIGHUP, signal.SIGUSR1):
            if signal.getsignal(number) in (signal.SIG_DFL, signal.SIG_IGN):
                signal.signal(number, lambda number, _: server.send_signal(number))
        return server.wait()
    finally:
        while server.returncode is None:
            with contextlib.suppress(KeyboardInterrupt, SystemExit):
                # Not SIGINT: Ctrl-C has reached the server too, and a second one would force it.
                server.terminate()
                server.wait()


def add_shunter_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("Shunter")
    group.add_argument(
        "--fast",
        action="store_true",
        help="Import libraries first, and do not repeat the import's connections and writes.",
    )
    group.add_argument(
        "--libraries-first",
        action="store_true",
        help="Import libraries ahead of the project's modules, so that no edit imports them again.",
    )
    group.add_argument(
        "--libraries-first-except",
        action="append",
        metavar="MODULE",
        help="With --fast or --libraries-first, import this library where the project does.",
    )


def shunter_flags(options: dict[str, Any]) -> list[str]:
    flags = [f"--libraries-first-except={it}" for it in options.get("libraries_first_except") or ()]
    switches = {"--fast": "fast", "--libraries-first": "libraries_first"}
    return [flag for flag, name in switches.items() if options.get(name)] + flags


def server_flags(command: Any, port: int, options: dict[str, Any]) -> list[str]:
    """Return Shunter's flags for runserver's arguments, with or without its reloader."""
    flags = ["--interface=asgi3", "--workers=1", f"--host={_address(command)}", f"--port={port}"]
    if options.get("no_color") or options.get("force_color"):
        flags.append("--no-use-colors" if options.get("no_color") else "--use-colors")
    # Django's own server believes these headers only if the settings say so.
    if not os.environ.keys() & {"UVICORN_PROXY_HEADERS", "FORWARDED_ALLOW_IPS"}:
        flags.append("--no-proxy-headers")
    return flags


def choose_port(command: Any) -> int:
    """Return the command's port, or a free one for port 0, since `on_bind` has to be told it."""
    if port := int(command.port):
        return port
    with socket.socket(socket.AF_INET6 if command.use_ipv6 else socket.AF_INET) as probe:
        probe.bind(("", 0))
        return int(probe.getsockname()[1])


def _address(command: Any) -> str:
    name: str = command.addr
    if not command.use_ipv6 or ":" in name:
        return "0.0.0.0" if name == "0" else name
    try:
        return str(socket.getaddrinfo(name, None, socket.AF_INET6)[0][4][0])
    except OSError as error:
        raise CommandError(f"{name} has no IPv6 address: {error}") from None


def _return_to_the_first_folder(command: CommandLine) -> None:
    """Change back to the folder that the command was started in, if the project has left it.

    Python joined that folder to the script's name to make `__file__`.
    """
    name = sys.argv[0]
    if not os.path.isabs(name) and command.script.endswith(os.sep + name):
        os.chdir(command.script.removesuffix(name))


def _folders_to_name(app_dir: str) -> list[str]:
    """Return the folders to pass as --reload-dir.

    Naming any folder narrows what is watched, so the list is empty unless sys.path has code that
    Shunter would not find by itself.
    """
    usual = project_folders(app_dir)
    roots = reloader_internals.Roots(usual)
    others = [
        folder
        for folder in map(os.path.abspath, sys.path)
        if os.path.isdir(folder)
        and not (roots.has_folder(folder) or reloader_internals.is_installed(folder))
        and folder not in (HOME, os.path.dirname(sys.executable))
    ]
    return [*usual, *others] if others else []

"""Starting the command of this process over, without the project that it has imported."""

import os
import runpy
import subprocess
import sys
from typing import NamedTuple, NoReturn

from ractor_core._internal_api import CAN_FORK

from .._config.project import project_folders
from .._libraries import enter_project


class CommandLine(NamedTuple):
    """The script or module that this process was started with, and its arguments."""

    # Empty unless it was started with `python -m`.
    module: str
    script: str
    arguments: list[str]

    @property
    def _first_on_path(self) -> str:
        return os.getcwd() if self.module else os.path.dirname(os.path.realpath(self.script))

    @property
    def project_folder(self) -> str:
        is_in_project = not self.module and self.script.endswith(".py")
        return self._first_on_path if is_in_project else os.getcwd()

    def project_folders(self) -> list[str]:
        return importable_folders(self.project_folder)

    def enter(self) -> None:
        """Set sys.path and sys.argv as Python would have for this command."""
        # Celery has the working directory on the path only while it imports the app.
        path = [self._first_on_path, *sys.path]
        enter_project(os.getcwd())
        enter_project(self._first_on_path)
        sys.path[:] = path
        sys.argv[:] = [self.script, *self.arguments]

    def run(self) -> None:
        if self.module:
            runpy.run_module(self.module, run_name="__main__", alter_sys=True)
        else:
            runpy.run_path(self.script, run_name="__main__")


def importable_folders(app_dir: str) -> list[str]:
    """Return the project's folders, with those on PYTHONPATH, which stands in for --app-dir."""
    on_path = [
        folder
        for folder in os.environ.get("PYTHONPATH", "").split(os.pathsep)
        if os.path.isdir(folder) and not folder.rstrip(os.sep).endswith("-packages")
    ]
    return [*project_folders(app_dir), *on_path]


def command_of_this_process(arguments: list[str]) -> CommandLine | None:
    """Return this process's command with these arguments, or None if it cannot be run again."""
    main = sys.modules["__main__"]
    script = getattr(main, "__file__", None)
    if not CAN_FORK or not script or not os.path.isfile(script):
        return None
    return CommandLine(main.__spec__.name if main.__spec__ else "", script, arguments)


def python_command(arguments: list[str]) -> list[str]:
    """Return the command line of an interpreter with this one's options."""
    flags = subprocess._args_from_interpreter_flags()  # type: ignore[attr-defined]
    if getattr(sys.__stdout__, "write_through", False):
        flags.append("-u")
    return [sys.executable, *flags, "-P", *arguments]


def exec_python(arguments: list[str], environment: dict[bytes, bytes]) -> NoReturn:
    """Replace this process with a new interpreter. The pid stays, so its parent can stop it."""
    sys.stdout.flush()
    sys.stderr.flush()
    os.execve(sys.executable, python_command(arguments), environment)


def environment_at_start() -> dict[bytes, bytes]:
    """Return the environment that this process started with, where /proc shows it.

    Variables that the application has set since would win over the next save of its .env file.
    """
    try:
        with open("/proc/self/environ", "rb") as file:
            entries = [entry.partition(b"=") for entry in file.read().split(b"\0")]
    except OSError:
        return dict(os.environb)
    return {name: value for name, equals, value in entries if name and equals}

"""Turning `celery worker` into a supervisor, and running the same command again under it."""

import multiprocessing
import os
import runpy
import subprocess
import sys
import threading
from collections.abc import Iterator
from typing import NamedTuple

import click

from ..._libraries import enter_project
from ..._project import project_folders

# Green pools must patch the standard library before shunter imports it.
_BOOTSTRAP = """\
import celery
celery.maybe_patch_concurrency()
from shunter.integrations.celery._supervisor import main
main()"""


class Command(NamedTuple):
    # Empty unless it was started with `python -m`.
    module: str
    script: str
    arguments: list[str]

    @property
    def _first_on_path(self) -> str:
        return os.getcwd() if self.module else os.path.dirname(os.path.realpath(self.script))

    def project_folders(self) -> list[str]:
        is_in_project = not self.module and self.script.endswith(".py")
        return importable_folders(self._first_on_path if is_in_project else os.getcwd())

    def enter(self) -> None:
        """Let the project's modules have their names, though shunter was imported before them."""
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
    """Where the project lies. Celery has no --app-dir, so people use PYTHONPATH for that."""
    on_path = [
        folder
        for folder in os.environ.get("PYTHONPATH", "").split(os.pathsep)
        if os.path.isdir(folder) and not folder.rstrip(os.sep).endswith("-packages")
    ]
    return [*project_folders(app_dir), *on_path]


def supervise_if_worker(**_: object) -> None:
    """Replace this process, which has loaded code unwatched and can never be rid of it.

    It keeps its id, so whatever started it can still stop it.
    """
    main = sys.modules["__main__"]
    script = getattr(main, "__file__", None)
    if os.name != "posix" or not script or not os.path.isfile(script) or not _is_starting_worker():
        return
    module = main.__spec__.name if main.__spec__ else ""
    flags = subprocess._args_from_interpreter_flags()  # type: ignore[attr-defined]
    if getattr(sys.__stdout__, "write_through", False):
        flags.append("-u")
    arguments = [module, script, *_without_workdir(sys.argv[1:])]
    environment = _environment_at_start()
    environment.pop(b"CELERY_WORKDIR", None)
    sys.stdout.flush()
    sys.stderr.flush()
    os.execve(
        sys.executable, [sys.executable, *flags, "-P", "-c", _BOOTSTRAP, *arguments], environment
    )


def _is_starting_worker() -> bool:
    """A worker in a thread or a child, as in a test suite, is not what the process is for."""
    context = click.get_current_context(silent=True)
    return (
        context is not None
        and context.command is getattr(sys.modules.get("celery.bin.worker"), "worker", None)
        and not context.params.get("detach")
        and threading.current_thread() is threading.main_thread()
        and multiprocessing.parent_process() is None
    )


def _without_workdir(arguments: list[str]) -> Iterator[str]:
    """We are there already, and a relative path would lead further."""
    remaining = iter(arguments)
    for argument in remaining:
        if argument == "--workdir":
            next(remaining, None)
        elif not argument.startswith("--workdir="):
            yield argument


def _environment_at_start() -> dict[bytes, bytes]:
    """Without what the application has set, which would win over the next save of its .env."""
    try:
        with open("/proc/self/environ", "rb") as file:
            entries = [entry.partition(b"=") for entry in file.read().split(b"\0")]
    except OSError:
        return dict(os.environb)
    return {name: value for name, equals, value in entries if name and equals}

"""Turning `celery worker` into a supervisor, and running the same command again under it."""

import multiprocessing
import sys
import threading
from collections.abc import Iterator

import click

from .._rerunning import command_of_this_process, environment_at_start, exec_python

# Green pools must patch the standard library before shunter imports it.
_BOOTSTRAP = """\
import celery
celery.maybe_patch_concurrency()
from shunter.integrations.celery._supervisor import main
main()"""


def supervise_if_worker(**_: object) -> None:
    """Replace this process with the supervisor, if it is starting a Celery worker.

    The process has already imported code that nobody watched, so it cannot be reused.
    """
    command = command_of_this_process(list(_without_workdir(sys.argv[1:])))
    if command is None or not _is_starting_worker():
        return
    environment = environment_at_start()
    environment.pop(b"CELERY_WORKDIR", None)
    arguments = [command.module, command.script, *command.arguments]
    exec_python(["-c", _BOOTSTRAP, *arguments], environment)


def _is_starting_worker() -> bool:
    """Return whether this process exists to run a worker, unlike a test suite that starts one."""
    context = click.get_current_context(silent=True)
    return (
        context is not None
        and context.command is getattr(sys.modules.get("celery.bin.worker"), "worker", None)
        and not context.params.get("detach")
        and threading.current_thread() is threading.main_thread()
        and multiprocessing.parent_process() is None
    )


def _without_workdir(arguments: list[str]) -> Iterator[str]:
    """Drop --workdir. Celery has changed to it, and would apply a relative path a second time."""
    remaining = iter(arguments)
    for argument in remaining:
        if argument == "--workdir":
            next(remaining, None)
        elif not argument.startswith("--workdir="):
            yield argument

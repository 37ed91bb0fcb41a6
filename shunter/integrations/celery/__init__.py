"""Celery: an execution for each job and, in development, a worker that runs the code just saved."""

import logging
import os
from typing import Any

try:
    from celery import Celery, bootsteps, signals
except ModuleNotFoundError as error:
    error.add_note("shunter.integrations.celery needs Celery: pip install 'shunter[celery]'")
    raise

from celery._state import connect_on_app_finalize

from ..._libraries import reloader_internals
from ..._process import executor, reloader
from . import _generation, _launch
from ._tasks import wrap_tasks

__all__ = ["install"]

logger = logging.getLogger("shunter.celery")

_VARIABLE = "SHUNTER_RELOAD"
_YES = ("1", "true", "yes", "on")
_NO = ("", "0", "false", "no", "off")


def install(app: Any, *, reload: bool | None = None) -> None:
    """Run each task of a Celery app in an execution, whenever and wherever it is defined.

    With `reload`, a worker restarts itself when its code is saved, and starts no job on old code.
    The default is what the environment variable SHUNTER_RELOAD says, and otherwise off. In a
    process that is not a worker, `reload` does nothing.
    """
    if not isinstance(app, Celery):
        raise TypeError(f"install() takes a Celery app, not {app!r}")
    if reload is None:
        reload = _reload_from_environment()
    elif not isinstance(reload, bool):
        raise TypeError(f"reload must be True, False or None, not {reload!r}")

    wrap_tasks(app)
    app.steps["worker"].add(_Prepare)
    if os.environ.get("FORKED_BY_MULTIPROCESSING"):
        # A pool process that was spawned, not forked, runs the tasks of an unpickled copy of app.
        connect_on_app_finalize(wrap_tasks)
        _generation.join()
    elif reload and _generation.current is None:
        # The command is only known after the app's module has been imported, as a rule.
        signals.import_modules.connect(_launch.supervise_if_worker)
        signals.celeryd_after_setup.connect(_warn_of_no_reloading)
        _launch.supervise_if_worker()


def _reload_from_environment() -> bool:
    value = os.environ.get(_VARIABLE, "")
    if value.lower() not in _YES + _NO:
        raise ValueError(f"{_VARIABLE} must be 1 or 0, not {value!r}")
    return value.lower() in _YES


def _warn_of_no_reloading(**_: object) -> None:
    logger.warning(
        "This worker will not reload: that needs a POSIX system, and a process that was started "
        "to be a worker, by `celery worker` or by a script that calls worker_main()."
    )


class _Prepare(bootsteps.Step):  # type: ignore[misc]
    """Calls the `to_prepare` callbacks. It is a boot step so that an exception stops the worker."""

    name = "shunter.prepare"

    def create(self, worker: Any) -> None:
        if not reloader_internals.is_hosted(reloader):
            executor.interlock = None  # nothing will ever be unloaded
        reloader.prepare()

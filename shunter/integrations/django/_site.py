"""The application that a worker of `manage.py runserver` serves."""

import contextlib
import functools
import json
import os
import sys
from typing import Any

from django.conf import settings
from django.core.management import CommandError
from django.utils import autoreload
from django.utils.module_loading import import_string
from starlette.types import ASGIApp

from ..._app.loop import as_if_no_loop_ran
from .._rerunning import Command
from ._checks import ChecksMiddleware, check
from ._runserver import COMMAND_VARIABLE, ReadyToServe, is_rerunning, take_over_runserver
from ._wsgi import WSGIAdapter

_command = Command(*json.loads(os.environ.pop(COMMAND_VARIABLE)))


def load() -> ASGIApp:
    """A factory, since checkpoints would excuse what is done during a library's import."""
    # Django refuses queries where a loop runs, and under its own server none does during setup.
    with as_if_no_loop_ran():
        return _load()


def _load() -> ASGIApp:
    ready = _run_manage_py()
    command, options = ready.command, ready.options
    if not options["use_reloader"]:
        check(command, options)
        return _application(command, options)
    application = _application(command, options)
    _do_what_a_first_page_does()
    return ChecksMiddleware(application, command, options)


def _run_manage_py() -> ReadyToServe:
    take_over_runserver()
    _leave_the_app_dir()
    _command.enter()
    is_rerunning.set()
    try:
        _command.run()
    except ReadyToServe as stop:
        ready = stop.with_traceback(None)
    except SystemExit as stop:
        if isinstance(stop.__context__, CommandError):
            raise stop.__context__ from None
        # Without settings, Django knows only some of the arguments, and complains of those.
        if "DJANGO_SETTINGS_MODULE" in os.environ:
            settings.INSTALLED_APPS  # noqa: B018
        raise
    else:
        raise CommandError(f"{_command.script} ended without having reached runserver.")
    finally:
        is_rerunning.clear()
    autoreload.raise_last_exception()  # Django has put off an error in the apps
    return ready


@functools.cache
def _leave_the_app_dir() -> None:
    """The server has put it first on the path, unless PYTHONPATH had."""
    given = os.environ.get("PYTHONPATH")
    folder = _command.project_folder
    if sys.path[0] == folder and not (given and os.path.abspath(given.split(":")[0]) == folder):
        del sys.path[0]


def _application(command: Any, options: dict[str, Any]) -> ASGIApp:
    if not (name := getattr(settings, "ASGI_APPLICATION", None)):
        return WSGIAdapter(command.get_handler(**options), options["use_threading"])
    application: ASGIApp = import_string(name)
    if options.get("use_static_handler") and (settings.DEBUG or options["insecure_serving"]):
        from django.contrib.staticfiles.handlers import ASGIStaticFilesHandler

        application = ASGIStaticFilesHandler(application)
    return application


def _do_what_a_first_page_does() -> None:
    """So that the last checkpoint has it done. A request meets the same error, and shows it."""
    with contextlib.suppress(Exception):
        import_string("django.urls.get_resolver")().reverse_dict  # noqa: B018
    with contextlib.suppress(Exception):
        import_string("django.template.engines").all()

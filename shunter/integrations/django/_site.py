"""The application that a worker of `manage.py runserver` serves."""

import asyncio
import concurrent.futures
import functools
import json
import os
import sys
import threading
from typing import Any

from django.conf import settings
from django.core.management import CommandError
from django.utils import autoreload
from starlette.types import ASGIApp, Receive, Scope, Send

from ..._app.loop import as_if_no_loop_ran
from ..._cpython import set_default_start_method
from ..._process import reloader
from .._rerunning import CommandLine
from ._application import (
    application_of,
    import_views,
    keep_browser_reload_informed,
    warm_up_urls_and_templates,
)
from ._autoreload import start_watching
from ._checks import CHECKS, ChecksMiddleware, check
from ._first_process import COMMAND_VARIABLE
from ._overrides import is_stock, overrides
from ._runserver import ReadyToServe, take_over_runserver

_port, *_fields = json.loads(os.environ.pop(COMMAND_VARIABLE))
_command = CommandLine(*_fields)
# A site whose `inner_run` is still to be called.
_waiting: list["_Site"] = []


def load() -> ASGIApp:
    """Run manage.py, and return the project's application.

    This is a factory, and not top-level code, because checkpoints overlook side effects that happen
    during the import of a library such as this one.
    """
    set_default_start_method(None)  # as under Django's own server, and not as under uvicorn
    # Django refuses queries where a loop runs, and under its own server none does during setup.
    with as_if_no_loop_ran():
        return _Site().load()


class _Site:
    def __init__(self) -> None:
        self._app: ASGIApp
        self._inner_run: functools.partial[None]
        self._thread: threading.Thread | None = None
        self._is_ready: concurrent.futures.Future[None] = concurrent.futures.Future()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await self._app(scope, receive, send)

    def load(self) -> ASGIApp:
        take_over_runserver().serve_in_worker = self._serve
        ready = _run_manage_py()
        self._inner_run = ready.inner_run
        has_own_steps = any(overrides(ready.command, it) for it in (*CHECKS, "on_bind"))
        if is_stock(ready.inner_run.func) and not has_own_steps:
            ready.inner_run()
            return self._app
        # Django calls the project's own steps at every restart, so no checkpoint may hold them.
        warm_up_urls_and_templates()
        _waiting[:] = [self]
        _call_inner_run_at_each_start()
        keep_browser_reload_informed()
        return self

    async def call_inner_run(self) -> None:
        """Call `inner_run` in a thread, as Django does, and wait until it is ready to serve."""
        self._thread = threading.Thread(target=self._run, name="django-main-thread", daemon=True)
        self._thread.start()
        await asyncio.wrap_future(self._is_ready)

    def _run(self) -> None:
        try:
            self._inner_run()
            raise CommandError("The project's inner_run() returned without having called Django's.")
        except BaseException as error:
            self._is_ready.set_exception(error)

    def _serve(self, command: Any, args: tuple[Any, ...], options: dict[str, Any]) -> None:
        """Stands in for Django's `inner_run`."""
        own_checks = [it for it in CHECKS if overrides(command, it)]
        if own_checks:  # One of these may prepare the database, so the requests wait for it.
            check(command, options, own_checks)
        application = application_of(command, args, options)
        import_views()
        warm_up_urls_and_templates()
        later = [it for it in CHECKS if it not in own_checks]
        self._app = ChecksMiddleware(application, command, options, later)
        if overrides(command, "on_bind"):
            command.on_bind(_port)
        start_watching()
        if self._thread is None:
            return keep_browser_reload_informed()
        self._is_ready.set_result(None)
        threading.Event().wait()  # Django's `inner_run` does not return while it serves.
        return None


@functools.cache
def _call_inner_run_at_each_start() -> None:
    @reloader.to_prepare
    async def call_inner_run() -> None:
        if _waiting:
            await _waiting.pop().call_inner_run()


def _run_manage_py() -> ReadyToServe:
    _leave_the_app_dir()
    _command.enter()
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
    autoreload.raise_last_exception()  # Django has put off an error in the apps
    return ready


@functools.cache
def _leave_the_app_dir() -> None:
    """Remove the entry that the server put first on sys.path, unless PYTHONPATH had it there."""
    given = os.environ.get("PYTHONPATH")
    folder = _command.project_folder
    if sys.path[0] == folder and not (given and os.path.abspath(given.split(":")[0]) == folder):
        del sys.path[0]

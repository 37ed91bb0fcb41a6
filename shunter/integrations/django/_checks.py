"""runserver's system checks and its warning about migrations, at no cost to a reload."""

import asyncio
import contextvars
import threading
import traceback
from collections.abc import Collection
from typing import Any

from django.core.management.base import BaseCommand, SystemCheckError
from django.db import connections
from starlette.types import ASGIApp, Receive, Scope, Send

from ..._process import reloader

# The answer has yet to leave this process, and the checks would compete with it for the GIL.
_PAUSE_SECONDS = 0.2
# The command's methods.
CHECKS = ("check", "check_migrations")


def check(command: Any, options: dict[str, Any], methods: Collection[str]) -> None:
    try:
        if "check" in methods and not options.get("skip_checks"):
            # runserver's own method asks for none. Older versions have no such method.
            choose = getattr(BaseCommand, "get_check_kwargs", None)
            arguments = choose(command, options) if choose else {}
            command.check(**arguments, display_num_errors=True)
        if "check_migrations" in methods:
            command.check_migrations()
    finally:
        connections.close_all()
        command.stdout.flush()


class ChecksMiddleware:
    """Runs the checks once, in a thread: at the first start, or after a reload's first answer."""

    def __init__(
        self, app: ASGIApp, command: Any, options: dict[str, Any], methods: Collection[str]
    ) -> None:
        self._app, self._command, self._options, self._methods = app, command, options, methods
        self._is_due = True

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            if reloader.generation == 1:
                self._begin()
            return await self._app(scope, receive, send)
        try:
            return await self._app(scope, receive, send)
        finally:
            self._begin()

    def _begin(self) -> None:
        if self._is_due:
            self._is_due = False
            thread = threading.Thread(target=self._check, name="Django's checks", daemon=True)
            loop = asyncio.get_running_loop()
            loop.call_later(_PAUSE_SECONDS, thread.start, context=contextvars.Context())

    def _check(self) -> None:
        try:
            check(self._command, self._options, self._methods)
        except SystemCheckError as error:
            self._command.stderr.write(str(error), lambda text: text)  # it is styled already
        except Exception:
            self._command.stderr.write(f"Django's checks failed:\n{traceback.format_exc()}")

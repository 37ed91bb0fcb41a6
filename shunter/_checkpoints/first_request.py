"""What every first request would do, and wait for, so that the last checkpoint has it done."""

import contextlib
import importlib
import sys


def do_what_every_first_request_does() -> None:
    # The request meets the same error, and shows it.
    if "starlette.routing" in sys.modules or "litestar" in sys.modules:
        with contextlib.suppress(ImportError):
            importlib.import_module("anyio._backends._asyncio")
    # Sentry reads the metadata of every installed library for its first event.
    if list_libraries := getattr(
        sys.modules.get("sentry_sdk.utils"), "_get_installed_modules", None
    ):
        with contextlib.suppress(Exception):
            list_libraries()
    if "django.core.handlers.base" in sys.modules and sys.modules["django.apps"].apps.ready:
        with contextlib.suppress(Exception):
            importlib.import_module("django.urls").get_resolver().url_patterns  # noqa: B018

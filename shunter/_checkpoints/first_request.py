"""Doing ahead of time the work that every first request would do, so that a checkpoint has it."""

import contextlib
import importlib
import sys


def warm_up_frameworks() -> None:
    """Import anyio's backend and Django's URL configuration, if the app will need them."""
    if "starlette.routing" in sys.modules or "litestar" in sys.modules:
        with contextlib.suppress(ImportError):  # the request meets the same error, and shows it
            importlib.import_module("anyio._backends._asyncio")
    if "django.core.handlers.base" in sys.modules and sys.modules["django.apps"].apps.ready:
        with contextlib.suppress(Exception):
            importlib.import_module("django.urls").get_resolver().url_patterns  # noqa: B018


def list_libraries_for_sentry() -> None:
    """Fill Sentry's cache of installed libraries.

    Sentry reads the metadata of every installed library for its first event. Not every request
    sends one, so only a checkpoint does this, while its worker goes on.
    """
    if list_libraries := getattr(
        sys.modules.get("sentry_sdk.utils"), "_get_installed_modules", None
    ):
        with contextlib.suppress(Exception):
            list_libraries()

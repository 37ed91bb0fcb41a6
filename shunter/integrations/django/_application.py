"""The ASGI application that stands for a Django project during development."""

import contextlib
import functools
import sys
from typing import Any

from django.conf import settings
from django.utils.module_loading import import_string
from starlette.types import ASGIApp

from ..._process import reloader
from ._overrides import overrides
from ._request_log import RequestLogMiddleware
from ._wsgi import WSGIAdapter

_BROWSER_RELOAD = "django_browser_reload.views"


def application_of(command: Any, args: tuple[Any, ...], options: dict[str, Any]) -> ASGIApp:
    """Return what this runserver command serves."""
    return RequestLogMiddleware(_choose(command, args, options))


def _choose(command: Any, args: tuple[Any, ...], options: dict[str, Any]) -> ASGIApp:
    if "use_asgi" in options:  # The command is Daphne's, and --noasgi makes this false.
        if options["use_asgi"]:
            return command.get_application(options)  # type: ignore[no-any-return]
    elif getattr(settings, "ASGI_APPLICATION", None) and not overrides(command, "get_handler"):
        application: ASGIApp = import_string(settings.ASGI_APPLICATION)
        if options.get("use_static_handler") and (settings.DEBUG or options["insecure_serving"]):
            return with_static_files(application, is_wsgi=False)  # type: ignore[no-any-return]
        return application
    return WSGIAdapter(command.get_handler(*args, **options), options["use_threading"])


def with_static_files(application: Any, is_wsgi: bool) -> Any:
    from django.contrib.staticfiles.handlers import ASGIStaticFilesHandler, StaticFilesHandler

    return (StaticFilesHandler if is_wsgi else ASGIStaticFilesHandler)(application)


def import_views() -> None:
    """Import the URLconf, so that a broken view fails the load and not each request."""
    if getattr(settings, "ROOT_URLCONF", None):
        import_string("django.urls.get_resolver")().url_patterns  # noqa: B018


def warm_up_urls_and_templates() -> None:
    """Load the URL tables and template engines now, so that the last checkpoint has them.

    Errors are ignored here, because a request meets the same error and shows it.
    """
    with contextlib.suppress(Exception):
        import_string("django.urls.get_resolver")().reverse_dict  # noqa: B018
    with contextlib.suppress(Exception):
        import_string("django.template.engines").all()


def keep_browser_reload_informed() -> None:
    """Make django-browser-reload refresh the page after each reload.

    It refreshes when the random id that it drew at its import changes. Workers that resume from one
    checkpoint would all have the same id.
    """
    if _BROWSER_RELOAD in sys.modules:
        _renew_id_after_each_reload()


@functools.cache
def _renew_id_after_each_reload() -> None:
    from django.utils.crypto import get_random_string

    @reloader.to_run  # Unlike `to_prepare`, this follows a patch of --keep-state too.
    def renew() -> None:
        vars(sys.modules[_BROWSER_RELOAD])["version_id"] = get_random_string(32)

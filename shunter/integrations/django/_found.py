"""The application that `shunter --reload` serves when it has found a project through manage.py."""

import os

from django.apps import apps
from django.conf import settings
from starlette.types import ASGIApp

from ..._app.importing import import_app
from ..._command.django_search import APP_VARIABLE
from ._application import (
    import_views,
    keep_browser_reload_informed,
    warm_up_urls_and_templates,
    with_static_files,
)
from ._wsgi import WSGIAdapter

_kind, _, _name = os.environ.pop(APP_VARIABLE).partition(" ")


def load() -> ASGIApp:
    """Return the project's application, with its static files as runserver serves them."""
    application, is_wsgi = import_app(_name), _kind == "wsgi"
    if apps.ready:  # An asgi.py need not have set Django up.
        if settings.DEBUG and settings.STATIC_URL and _has_static_files():
            application = with_static_files(application, is_wsgi)
        import_views()
        warm_up_urls_and_templates()
        keep_browser_reload_informed()
    return WSGIAdapter(application, is_threaded=True) if is_wsgi else application


def _has_static_files() -> bool:
    """Return whether runserver would serve static files. WhiteNoise's app turns that off."""
    is_installed = apps.is_installed
    return bool(is_installed("django.contrib.staticfiles")) and not is_installed(
        "whitenoise.runserver_nostatic"
    )

"""The changes to templates and translations that the reloader would not see by itself.

It follows the files that a request opens, except those that look like static assets. It does not
follow a request's test of whether a file is there, and Django remembers the outcome of those.
"""

import os
import sys

from django.apps import apps
from django.conf import settings
from django.core.signals import request_started

from ..._libraries import hosting

_FOLDERS_OF_AN_APP = ("templates", "jinja2", "templatetags", "static", "locale")


def follow_templates_and_translations() -> None:
    """Call it during the load, when whatever is looked at counts."""
    ours = [it.path for it in apps.get_app_configs() if not hosting.is_installed(it.path)]
    folders = [os.path.join(app, name) for app in ours for name in _FOLDERS_OF_AN_APP]
    locales = [it for it in filter(os.path.isdir, folders) if os.path.basename(it) == "locale"]
    for locale in filter(os.path.isdir, [*settings.LOCALE_PATHS, *locales]):
        for language in os.listdir(locale):
            for domain in ("django", "djangojs"):
                os.path.exists(os.path.join(locale, language, "LC_MESSAGES", f"{domain}.mo"))
    request_started.connect(_forget_templates_that_are_not_pages)


def _forget_templates_that_are_not_pages(**_: object) -> None:
    """An SVG image or a script may be a template. Engines not yet in use are left unmade."""
    engines = getattr(sys.modules.get("django.template"), "engines", None)
    for backend in list(engines._engines.values()) if engines else ():
        for loader in getattr(getattr(backend, "engine", None), "template_loaders", ()):
            kept = getattr(loader, "get_template_cache", {})
            for name in [it for it in list(kept) if ".html" not in it]:
                kept.pop(name, None)

"""Django's `autoreload_started` and `file_changed` signals, sent on behalf of Shunter's watcher."""

import os
from pathlib import Path

from django.db import connections
from django.utils.autoreload import BaseReloader, autoreload_started, file_changed

from ..._app import file_watch
from ..._libraries import reloader_internals

# Their receivers only empty Django's own caches or refresh the browser.
_KNOWN_PACKAGES = ("django", "django_browser_reload")


class ShunterReloader(BaseReloader):  # type: ignore[misc]
    """The signals' sender. Receivers add to its `directory_globs` and `extra_files`."""

    def is_handled(self, path: str, is_kept: bool) -> bool:
        """Send `file_changed`, and return whether a receiver has made a reload needless."""
        try:
            answers = file_changed.send(sender=self, file_path=Path(path))
        finally:
            connections.close_all()
        # Django's receivers know nothing of a template that a module has kept, for example.
        return any(answer and not (is_kept and _is_known(it)) for it, answer in answers)


def start_watching() -> None:
    """Send `autoreload_started`, and have the server watch the files that its receivers name."""
    sender = ShunterReloader()
    autoreload_started.send(sender=sender)
    globs = frozenset(
        (str(folder), pattern)
        for folder, patterns in sender.directory_globs.items()
        for pattern in patterns
        if not reloader_internals.is_installed(str(folder))
    )
    files = frozenset(map(os.path.abspath, sender.extra_files))
    # Unless someone listens, an edit to code does not wait for the signal.
    watched = file_watch.Watched(globs, files, includes_modules=_has_other_receivers(sender))
    file_watch.current = file_watch.FileWatch(watched, sender.is_handled)


def _has_other_receivers(sender: ShunterReloader) -> bool:
    receivers = file_changed._live_receivers(sender)
    if isinstance(receivers, tuple):  # From Django 5 on: the sync ones, and the async ones.
        receivers = [*receivers[0], *receivers[1]]
    return not all(map(_is_known, receivers))


def _is_known(receiver: object) -> bool:
    return str(receiver.__module__).partition(".")[0] in _KNOWN_PACKAGES

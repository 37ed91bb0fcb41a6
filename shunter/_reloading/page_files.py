"""The files that open pages were made from, which --refresh follows without a reload.

The application reads a style sheet, a script or an image anew for each request, so a save needs no
new worker. `FileReadsMiddleware` runs beside the application and reports which files it opens to
answer each URL. `PageFiles` runs in front of it, and tells which URLs have changed since.
"""

import contextvars
import logging
import mimetypes
import os
import time
from collections.abc import Callable
from types import FrameType

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from .._libraries import reloader_internals
from .echoes import Loads

logger = logging.getLogger("uvicorn.error")

# Stands for the URL of a template. Any page may show it, for a script may have fetched it.
EVERY_PAGE = "*"
_ASSET_DESTINATIONS = (b"style", b"script", b"image", b"font")
_ASSET_TYPES = ("text/css", "text/javascript", "application/javascript", "image/", "font/")
# A file that changes during this many loads of a page in a row is taken for the page's own output.
_MOST_ECHOES = 2
# A response that streams for longer than this, as a camera's image does, stops counting as a load.
_AFTER_HEADERS_SECONDS = 0.5

# The path of the URL that is being answered. It is a list that is emptied at the end of the
# request, because a task that the request has started keeps a copy of the context.
_url: contextvars.ContextVar[list[str]] = contextvars.ContextVar("URL being answered")


def is_navigation(scope: Scope) -> bool:
    """Whether a browser asks for a page to show."""
    if scope["type"] != "http" or scope["method"] != "GET":
        return False  # refreshing the answer to a POST would post again
    headers = dict(scope["headers"])
    destination = headers.get(b"sec-fetch-dest", b"document")
    return b"text/html" in headers.get(b"accept", b"") and destination in (b"document", b"iframe")


def is_asset(scope: Scope) -> bool:
    """Whether the request is for a style sheet, a script, an image or a font."""
    if scope["type"] != "http" or scope["method"] != "GET":
        return False
    # Over plain HTTP, a browser sends this header only to localhost.
    if dict(scope["headers"]).get(b"sec-fetch-dest") in _ASSET_DESTINATIONS:
        return True
    suffix = os.path.splitext(scope["path"])[1].lower()
    return mimetypes.types_map.get(suffix, "").startswith(_ASSET_TYPES) or suffix == ".woff2"


class FileReadsMiddleware(reloader_internals.Observer):
    """Reports each file that is read for a page or an asset, and each that the application writes.

    `report` is called in any thread, with the observation and the path of the URL.
    """

    def __init__(
        self, app: ASGIApp, report: Callable[[reloader_internals.Observation, str], None]
    ) -> None:
        self.app = app
        self._report = report
        self._written: set[str] = set()
        self._templates: set[str] = set()
        self._open_urls: list[str] = []
        reloader_internals.observe(self)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if not (is_navigation(scope) or is_asset(scope)):
            return await self.app(scope, receive, send)
        token = _url.set(url := [scope["path"]])
        self._open_urls.append(scope["path"])
        try:
            return await self.app(scope, receive, send)
        finally:
            self._open_urls.remove(url.pop())
            _url.reset(token)

    def note_use(self, path: str, use: reloader_internals.Use, caller: FrameType) -> None:
        if path in self._written or reloader_internals.is_installed(os.path.dirname(path)):
            return
        if use.is_write:
            self._written.add(path)
            self._report(reloader_internals.WrittenByApp(path), "")
            return
        if path in self._templates:
            return
        if reloader_internals.self_reloading_template(caller) is not None:
            self._templates.add(path)
            self._report(reloader_internals.see_data(path), EVERY_PAGE)
            return
        # Some threads, such as those of uvicorn's WSGI adapter, do not get the request's context.
        name = f"/{os.path.basename(path)}"
        for url in _url.get([])[:] or [it for it in self._open_urls[:] if it.endswith(name)]:
            # This includes a file that was sought in vain, as the page may be waiting for it.
            if not path.endswith(".py") and not os.path.isdir(path):
                self._report(reloader_internals.see_data(path), url)


class PageFiles:
    """Watches the files that `FileReadsMiddleware` has reported, and numbers their changes."""

    def __init__(self, states: reloader_internals.FileStates) -> None:
        self.latest_change = 0
        self._states = states
        self._urls_of_file: dict[str, set[str]] = {}
        self._change_of_url: dict[str, int] = {}
        self._requests = Loads(most=200)
        self._echoes: dict[str, int] = {}

    def note(self, seen: reloader_internals.Observation, url: str) -> None:
        self._states.note(seen)
        if isinstance(seen, reloader_internals.DataSeen):
            self._urls_of_file.setdefault(seen.path, set()).add(url)

    async def call(self, app: ASGIApp, scope: Scope, receive: Receive, send: Send) -> None:
        """Call the application for a page or an asset, and note when it was at work on that."""
        span = self._requests.begin()

        async def send_and_note(message: Message) -> None:
            span[1] = min(span[1], time.time() + _AFTER_HEADERS_SECONDS)
            await send(message)

        try:
            await app(scope, receive, send_and_note)
        finally:
            span[1] = min(span[1], time.time())

    def has_changes(self) -> bool:
        return bool(self._states.changed())

    def record_changes(self) -> None:
        changed = self._states.changed()
        self._states.forget(changed)
        self._states.add(map(reloader_internals.see_data, changed))
        for path in changed:
            if not self._is_echo(path):
                self.latest_change += 1
                urls = self._urls_of_file[path]
                self._change_of_url.update(dict.fromkeys(urls, self.latest_change))

    def _is_echo(self, path: str) -> bool:
        """Whether loading a page seems to change this file. A change at another time clears it."""
        if self._requests.seconds_after(path) > 0:
            self._echoes.pop(path, None)
            return False
        echoes = self._echoes[path] = self._echoes.get(path, 0) + 1
        if echoes == _MOST_ECHOES + 1:
            logger.warning("Not refreshing for %r, which changes each time a page loads.", path)
        return echoes > _MOST_ECHOES

    def has_changed_after(self, url: str, change: int) -> bool:
        return self._change_of_url.get(url, 0) > change

    def clear(self) -> None:
        """Forget the files that were read. Call it when every page is about to be loaded again."""
        # A worker reports each template only once, and it may outlive the reload.
        others = [path for path, urls in self._urls_of_file.items() if EVERY_PAGE not in urls]
        self._states.forget(others)
        for path in others:
            del self._urls_of_file[path]
        self._change_of_url.clear()

    def close(self) -> None:
        self._states.close()

"""Keeping open browser pages up to date, with a script that asks the server what has changed."""

import asyncio
import json
import os
import time
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from .._libraries import reloader_internals
from .page_files import EVERY_PAGE, PageFiles, is_asset, is_navigation

# The key in a scope under which an error page finds the script that refreshes it.
SCRIPT_URL = "shunter.refresh_script"
_SCRIPT_PATH = "/__shunter__/refresh.js"
_WAIT_PATH = "/__shunter__/refresh"
_LONGEST_WAIT_SECONDS = 25
_LONGEST_BODY = 2**20
_CHECK_SECONDS = 0.05
# An editor empties a file before it writes it, and a build writes several.
_SAVE_SECONDS = 0.03
# With these, the application might answer 304 without opening the file.
_CONDITIONAL_HEADERS = (b"if-none-match", b"if-modified-since")
_NO_STORE = (b"cache-control", b"no-store")


class _Version(NamedTuple):
    """What a page was made from. The page has this in its script's URL, and asks with it."""

    # A random name for the code that was loaded.
    code: str
    # The number of the latest change to the files of pages.
    change: int
    is_error_page: bool

    def __str__(self) -> str:
        return f"{self.code}-{self.change}{'-error' if self.is_error_page else ''}"

    @classmethod
    def parse(cls, query: bytes) -> "_Version":
        code, _, rest = query.decode("latin-1").partition("-")
        try:
            return cls(code, int(rest.removesuffix("-error")), rest.endswith("-error"))
        except ValueError:
            return cls("", 0, False)


class Refresher:
    """Adds the refresh script to pages, and answers the script's long polls."""

    def __init__(self, follows_files: bool) -> None:
        self.files = PageFiles(
            reloader_internals.watched_file_states()
            if follows_files
            else reloader_internals.FileStates()
        )
        self._code = os.urandom(8).hex()
        self._waiting: dict[asyncio.Future[None], _Version] = {}
        self._is_closed = False

    def refresh_pages(self) -> None:
        self._code = os.urandom(8).hex()
        self.files.clear()
        self._wake_waiters()

    def close(self) -> None:
        self._is_closed = True
        self.files.close()
        self._wake_waiters()

    def _wake_waiters(self) -> None:
        for waiter in self._waiting:
            if not waiter.done():
                waiter.set_result(None)

    @property
    def has_open_error_page(self) -> bool:
        return any(version.is_error_page for version in self._waiting.values())

    def script_url(self, scope: Scope, is_error_page: bool) -> str:
        version = _Version(self._code, self.files.latest_change, is_error_page)
        return f"{quote(scope.get('root_path', ''))}{_SCRIPT_PATH}?{version}"

    @staticmethod
    def is_for_us(scope: Scope) -> bool:
        return scope["type"] == "http" and bool(scope["path"].endswith((_SCRIPT_PATH, _WAIT_PATH)))

    async def answer(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["path"].endswith(_SCRIPT_PATH):
            status, kind = 200, b"text/javascript"
            body = (Path(__file__).with_name("templates") / "refresh.js").read_bytes()
        else:
            version, kind = _Version.parse(scope["query_string"]), b"application/json"
            paths = await _read_lines(receive)
            if scope["method"] != "POST":
                await self._wait_for_change(version, receive)
            status, body = self._changes_since(version, paths)
        headers = [(b"content-type", kind), _NO_STORE]
        if status != 204:
            headers.append((b"content-length", b"%d" % len(body)))
        await send({"type": "http.response.start", "status": status, "headers": headers})
        await send({"type": "http.response.body", "body": body})

    def _changes_since(self, version: _Version, paths: list[str]) -> tuple[int, bytes]:
        """Anyone may ask, and a path may be a secret. So the answer names only some of `paths`."""
        if version.code != self._code or self.files.has_changed_after(EVERY_PAGE, version.change):
            return 205, b""
        if version.change == self.files.latest_change:
            return 204, b""
        changed = [it for it in paths if self.files.has_changed_after(it, version.change)]
        latest = version._replace(change=self.files.latest_change)
        return 200, json.dumps({"version": str(latest), "changed": changed}).encode()

    async def _wait_for_change(self, version: _Version, receive: Receive) -> None:
        """Wait until the page is outdated, the client leaves, or the poll times out.

        The files of pages are checked only here, so they cost nothing while no page is open.
        """

        async def until_client_leaves() -> None:
            while (await receive())["type"] != "http.disconnect":
                pass

        waiter = asyncio.get_running_loop().create_future()
        left = asyncio.ensure_future(until_client_leaves())
        self._waiting[waiter] = version
        deadline = time.monotonic() + _LONGEST_WAIT_SECONDS
        try:
            while (version.code, version.change) == (self._code, self.files.latest_change):
                if self._is_closed or left.done() or time.monotonic() > deadline:
                    break
                if self.files.has_changes():
                    await asyncio.sleep(_SAVE_SECONDS)
                    self._record_changes()
                else:
                    await asyncio.wait([waiter], timeout=_CHECK_SECONDS)
        finally:
            del self._waiting[waiter]
            left.cancel()

    def _record_changes(self) -> None:
        if not self._is_closed:
            self.files.record_changes()

    async def call(self, app: ASGIApp, scope: Scope, receive: Receive, send: Send) -> None:
        """Call the application. A page gets our script, and no page or asset may be cached."""
        is_page = is_navigation(scope)
        if not (is_page or is_asset(scope)):
            return await app(scope, receive, send)
        self._record_changes()  # so that no earlier save seems to come after this request
        hidden = list(_CONDITIONAL_HEADERS)
        if is_page:
            hidden.append(b"accept-encoding")  # the script could not be added to a compressed page
            url = self.script_url(scope, is_error_page=False)
            send = _adding(f'<script src="{url}" defer></script>'.encode(), send)
        else:
            send = _uncached(send)
        headers = [header for header in scope["headers"] if header[0] not in hidden]
        return await self.files.call(app, {**scope, "headers": headers}, receive, send)


async def _read_lines(receive: Receive) -> list[str]:
    body = bytearray()
    while len(body) < _LONGEST_BODY:
        body += (message := await receive()).get("body", b"")
        if not message.get("more_body"):
            break
    return body.decode(errors="replace").split("\n")


def _uncached(send: Send) -> Send:
    async def send_uncached(message: Message) -> None:
        if message["type"] == "http.response.start":
            headers = [it for it in message.get("headers", ()) if it[0].lower() != _NO_STORE[0]]
            message = {**message, "headers": [*headers, _NO_STORE]}
        await send(message)

    return send_uncached


def _adding(tag: bytes, send: Send) -> Send:
    """Return a `send` that adds the tag to the response, if that is a page."""
    is_page = False

    async def send_with_tag(message: Message) -> None:
        nonlocal is_page
        if message["type"] == "http.response.start":
            headers = [(name.lower(), value) for name, value in message.get("headers", ())]
            if is_page := _is_page(message["status"], dict(headers)):
                return await _uncached(send)({**message, "headers": _grown(headers, len(tag))})
        elif is_page and _ends_body(message):
            # Browsers take what follows </html> as the end of the body.
            message = {**message, "body": bytes(message.get("body", b"")) + tag}
        return await send(message)

    return send_with_tag


def _ends_body(message: Message) -> bool:
    return message["type"] == "http.response.body" and not message.get("more_body")


def _is_page(status: int, headers: dict[bytes, bytes]) -> bool:
    kind = headers.get(b"content-type", b"").lower()
    return (
        status not in (204, 206, 304)
        and kind.startswith(b"text/html")
        and b"utf-16" not in kind
        and b"content-encoding" not in headers
        and not headers.get(b"content-disposition", b"").startswith(b"attachment")
    )


def _grown(headers: list[tuple[bytes, bytes]], more: int) -> list[tuple[bytes, bytes]]:
    return [
        (name, b"%d" % (int(value) + more) if name == b"content-length" else value)
        for name, value in headers
    ]

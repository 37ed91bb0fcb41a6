"""Making open browser pages refresh after a reload."""

import asyncio
import os
from pathlib import Path
from urllib.parse import quote

from starlette.types import ASGIApp, Message, Receive, Scope, Send

# The key in a scope under which an error page finds the script that refreshes it.
SCRIPT_URL = "shunter.refresh_script"
_SCRIPT_PATH = "/__shunter__/refresh.js"
_WAIT_PATH = "/__shunter__/refresh"
_LONGEST_WAIT_SECONDS = 25
# With these, the page would come back compressed, or not at all.
_HIDDEN_HEADERS = (b"accept-encoding", b"if-none-match", b"if-modified-since")


class Refresher:
    def __init__(self) -> None:
        self._version = os.urandom(8).hex()
        self._waiting: set[asyncio.Future[None]] = set()

    def refresh_pages(self) -> None:
        self._version = os.urandom(8).hex()
        self.hang_up()

    def hang_up(self) -> None:
        for waiter in self._waiting:
            if not waiter.done():
                waiter.set_result(None)

    def script_url(self, scope: Scope) -> str:
        return f"{quote(scope.get('root_path', ''))}{_SCRIPT_PATH}?{self._version}"

    @staticmethod
    def is_for_us(scope: Scope) -> bool:
        return scope["type"] == "http" and bool(scope["path"].endswith((_SCRIPT_PATH, _WAIT_PATH)))

    async def answer(self, scope: Scope, receive: Receive, send: Send) -> None:
        status, body = 200, b""
        if scope["path"].endswith(_SCRIPT_PATH):
            body = (Path(__file__).with_name("templates") / "refresh.js").read_bytes()
        else:
            if scope["query_string"] == self._version.encode():
                await self._wait(receive)
            status = 204 if scope["query_string"] == self._version.encode() else 205
        headers = [(b"content-type", b"text/javascript"), (b"cache-control", b"no-store")]
        if status != 204:
            headers.append((b"content-length", b"%d" % len(body)))
        await send({"type": "http.response.start", "status": status, "headers": headers})
        await send({"type": "http.response.body", "body": body})

    async def _wait(self, receive: Receive) -> None:
        async def until_client_leaves() -> None:
            while (await receive())["type"] != "http.disconnect":
                pass

        waiter = asyncio.get_running_loop().create_future()
        left = asyncio.ensure_future(until_client_leaves())
        self._waiting.add(waiter)
        try:
            await asyncio.wait(
                [waiter, left], timeout=_LONGEST_WAIT_SECONDS, return_when=asyncio.FIRST_COMPLETED
            )
        finally:
            self._waiting.discard(waiter)
            left.cancel()

    async def call_with_script(
        self, app: ASGIApp, scope: Scope, receive: Receive, send: Send
    ) -> None:
        """Call the application, and add our script to its answer if that is a page."""
        if not _is_navigation(scope):
            return await app(scope, receive, send)
        tag = f'<script src="{self.script_url(scope)}" defer></script>'.encode()
        is_page = False

        async def send_with_script(message: Message) -> None:
            nonlocal is_page
            if message["type"] == "http.response.start":
                headers = [(name.lower(), value) for name, value in message.get("headers", ())]
                is_page = _is_page(message["status"], dict(headers))
                message = {**message, "headers": _grown(headers, len(tag)) if is_page else headers}
            elif is_page and _ends_body(message):
                # Browsers take what follows </html> as the end of the body.
                message = {**message, "body": bytes(message.get("body", b"")) + tag}
            await send(message)

        headers = [header for header in scope["headers"] if header[0] not in _HIDDEN_HEADERS]
        return await app({**scope, "headers": headers}, receive, send_with_script)


def _is_navigation(scope: Scope) -> bool:
    if scope["type"] != "http" or scope["method"] != "GET":
        return False  # refreshing the answer to a POST would post again
    headers = dict(scope["headers"])
    destination = headers.get(b"sec-fetch-dest", b"document")
    return b"text/html" in headers.get(b"accept", b"") and destination in (b"document", b"iframe")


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
        if name != b"cache-control"
    ] + [(b"cache-control", b"no-store")]

"""Serves the report over ASGI, in front of an application."""

import asyncio
import dataclasses
import os
from collections.abc import Awaitable, Callable, MutableMapping, Sequence
from typing import Any
from urllib.parse import parse_qs

from ... import _process
from .._gathering.capture import capture, with_ractors
from .._report import WorkerReport
from .._showing.as_html import content_security_policy, render_html
from .._showing.as_json import render_json
from .._showing.as_text import render_text
from .access import header_values, is_for_path, may_see

Scope = MutableMapping[str, Any]
Send = Callable[[Any], Awaitable[None]]
App = Callable[[Any, Any, Any], Awaitable[None]]
Collect = Callable[[], Awaitable[Sequence[WorkerReport]]]

_FORMATS = {
    "text": ("text/plain", render_text),
    "html": ("text/html", render_html),
    "json": ("application/json", render_json),
}
# The token of each DebugLocksMiddleware of this process, by its path.
_declared_pages: dict[str, str | None] = {}


class LocksEndpoint:
    """Answers at `path` for those who may see it. For anyone else the path is the application's."""

    def __init__(
        self,
        app: App,
        collect: Collect,
        *,
        path: str,
        token: str | None,
        trust_loopback: bool,
    ) -> None:
        if not path.startswith("/"):
            raise ValueError(f"the path of the locks page must start with '/', not {path!r}")
        self.app = app
        self._collect = collect
        self._path = path
        self._token = token
        self._trust_loopback = trust_loopback

    async def __call__(self, scope: Scope, receive: Any, send: Send) -> None:
        if is_for_path(scope, self._path) and may_see(scope, self._token, self._trust_loopback):
            return await send_locks_page(self._collect, scope, send)
        return await self.app(scope, receive, send)


async def send_locks_page(collect: Collect, scope: Scope, send: Send) -> None:
    asked = parse_qs(scope["query_string"].decode("latin-1")).get("format")
    name = asked[-1] if asked else _accepted_format(scope)
    if name in _FORMATS:
        media_type, render = _FORMATS[name]
        status, body = 200, render(await collect()).encode()
    else:
        media_type = "text/plain"
        status, body = 400, f"format must be one of: {', '.join(_FORMATS)}\n".encode()
    headers = {
        "content-type": f"{media_type}; charset=utf-8",
        "content-length": str(len(body)),
        "cache-control": "no-store",
        "content-security-policy": content_security_policy(),
        "x-content-type-options": "nosniff",
    }
    encoded = [(name.encode(), value.encode()) for name, value in headers.items()]
    await send({"type": "http.response.start", "status": status, "headers": encoded})
    await send({"type": "http.response.body", "body": body if scope["method"] == "GET" else b""})


def _accepted_format(scope: Scope) -> str:
    """Return the format that the Accept header prefers. The default is text."""
    names = {media_type: name for name, (media_type, _) in _FORMATS.items()}
    best, best_weight = "text", 0.0
    for choice in ",".join(header_values(scope, b"accept")).lower().replace(" ", "").split(","):
        try:
            weight = float(choice.partition(";q=")[2] or 1)
        except ValueError:
            continue
        if (name := names.get(choice.partition(";")[0])) and weight > best_weight:
            best, best_weight = name, weight
    return best


class DebugLocksMiddleware(LocksEndpoint):
    """Serves /debug/locks for this process, under any ASGI server.

    Local clients see it, and so does anyone who bears `token` (by default SHUNTER_DEBUG_TOKEN).
    Put it outside ExecutorMiddleware, so that asking for the page does not wait for the interlock.
    """

    def __init__(self, app: App, *, path: str = "/debug/locks", token: str | None = None) -> None:
        token = token or os.environ.get("SHUNTER_DEBUG_TOKEN")
        _declared_pages[path] = token
        super().__init__(app, report_this_process, path=path, token=token, trust_loopback=True)


def is_for_a_locks_page(scope: Scope) -> bool:
    """Whether some DebugLocksMiddleware of this process would answer this request. If there is
    none, it is whether one with the default arguments would."""
    pages = _declared_pages or {"/debug/locks": os.environ.get("SHUNTER_DEBUG_TOKEN")}
    return any(is_for_path(scope, path) and may_see(scope, token) for path, token in pages.items())


async def report_this_process() -> list[WorkerReport]:
    report = with_ractors(capture(asyncio.get_running_loop()))
    return [dataclasses.replace(report, generation=_process.reloader.generation)]

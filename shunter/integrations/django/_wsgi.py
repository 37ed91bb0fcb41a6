"""A WSGI project behind an ASGI server, with the habits of Django's development server.

uvicorn's adapter never closes a response, which is how Django learns that a request has finished,
and asgiref's runs all requests in one thread.
"""

import asyncio
import contextvars
import sys
import tempfile
import urllib.parse
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import IO, Any

from django.db import connections
from starlette.types import Message, Receive, Scope, Send

_MOST_BYTES_IN_MEMORY = 1 << 20

WSGIApp = Callable[[dict[str, Any], Callable[..., Any]], Iterable[bytes]]


class WSGIAdapter:
    def __init__(self, app: WSGIApp, is_threaded: bool) -> None:
        self._app = app
        self._only_thread = None if is_threaded else ThreadPoolExecutor(1)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "websocket":
            await send({"type": "websocket.close"})
        elif scope["type"] == "http":
            with tempfile.SpooledTemporaryFile(_MOST_BYTES_IN_MEMORY) as body:
                while (message := await receive())["type"] == "http.request":
                    body.write(message.get("body", b""))
                    if not message.get("more_body"):
                        environ = _environ(scope, body, self._only_thread is None)
                        return await self._answer(environ, receive, send)

    async def _answer(self, environ: dict[str, Any], receive: Receive, send: Send) -> None:
        response = _WSGIResponse(send)
        listener = asyncio.ensure_future(receive())
        listener.add_done_callback(response.abandon)
        thread = self._only_thread or ThreadPoolExecutor(1)
        try:
            run = contextvars.copy_context().run
            await asyncio.wrap_future(thread.submit(run, self._call, environ, response))
        finally:
            listener.cancel()
            if thread is not self._only_thread:
                thread.shutdown(wait=False)

    def _call(self, environ: dict[str, Any], response: "_WSGIResponse") -> None:
        chunks: Iterable[bytes] = ()
        try:
            chunks = self._app(environ, response.start)
            for chunk in chunks:
                if response.is_abandoned:
                    return
                response.write(chunk)
            response.end()
        finally:
            if close := getattr(chunks, "close", None):
                close()
            if self._only_thread is None:  # they belong to this thread, which ends here
                connections.close_all()


class _WSGIResponse:
    """Made on the loop, and written to by the request's thread."""

    def __init__(self, send: Send) -> None:
        self.is_abandoned = False
        self._send = send
        self._loop = asyncio.get_running_loop()
        self._head: list[Message] = []
        self._has_begun = False

    def abandon(self, _: object) -> None:
        self.is_abandoned = True

    def start(
        self, status: str, headers: list[tuple[str, str]], exc_info: Any = None
    ) -> Callable[[bytes], None]:
        if exc_info and self._has_begun:
            raise exc_info[1]
        # Some versions of Django begin a cookie with a space, which h11 refuses.
        raw = [(name.encode("latin-1"), value.strip().encode("latin-1")) for name, value in headers]
        self._head = [{"type": "http.response.start", "status": int(status[:3]), "headers": raw}]
        return self.write

    def write(self, chunk: bytes) -> None:
        if chunk:
            self._pass_on({"type": "http.response.body", "body": chunk, "more_body": True})

    def end(self) -> None:
        self._pass_on({"type": "http.response.body", "body": b""})

    def _pass_on(self, body: Message) -> None:
        messages = [body] if self._has_begun else [*self._head, body]
        self._has_begun = True

        async def send() -> None:
            for message in messages:
                await self._send(message)

        if not self.is_abandoned:
            asyncio.run_coroutine_threadsafe(send(), self._loop).result()


def _environ(scope: Scope, body: IO[bytes], is_threaded: bool) -> dict[str, Any]:
    length = body.tell()
    body.seek(0)
    host, port = scope.get("server") or ("localhost", 80)
    root = scope.get("root_path", "").encode()
    path = urllib.parse.unquote_to_bytes(scope.get("raw_path") or scope["path"])
    environ = {
        "REQUEST_METHOD": scope["method"],
        "SCRIPT_NAME": root.decode("latin-1"),
        "PATH_INFO": path.removeprefix(root).decode("latin-1"),
        "QUERY_STRING": scope["query_string"].decode("latin-1"),
        "SERVER_NAME": host,
        "SERVER_PORT": str(port),
        "SERVER_PROTOCOL": f"HTTP/{scope['http_version']}",
        "REMOTE_ADDR": (scope.get("client") or [""])[0],
        "CONTENT_LENGTH": str(length or ""),
        "wsgi.version": (1, 0),
        "wsgi.url_scheme": scope.get("scheme", "http"),
        "wsgi.input": body,
        "wsgi.errors": sys.stderr,
        "wsgi.multithread": is_threaded,
        "wsgi.multiprocess": False,
        "wsgi.run_once": False,
    }
    for raw_name, raw_value in scope["headers"]:
        # With an underscore, a header could pass for the one that has a dash.
        if b"_" in raw_name or raw_name == b"content-length":
            continue
        name, value = raw_name.decode("latin-1").upper(), raw_value.decode("latin-1")
        key = "CONTENT_TYPE" if name == "CONTENT-TYPE" else f"HTTP_{name.replace('-', '_')}"
        separator = "; " if name == "COOKIE" else ","
        environ[key] = f"{environ[key]}{separator}{value}" if key in environ else value
    return environ

"""runserver's line for each request, on Django's logger, so that the LOGGING setting applies."""

import logging
import os
import time
from types import SimpleNamespace

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from ..._uvicorn import access_logger, path_with_query

logger = logging.getLogger("django.server")

_NO = ("0", "false", "f", "no", "n", "off")  # as click reads a flag's variable


class RequestLogMiddleware:
    """Logs each response as Django's own server does, in place of uvicorn's access log."""

    def __init__(self, app: ASGIApp) -> None:
        self.app = app
        self._is_wanted = os.environ.get("UVICORN_ACCESS_LOG", "").strip().lower() not in _NO
        access_logger.addFilter(_nothing)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http" or not self._is_wanted:
            return await self.app(scope, receive, send)
        request = f"{scope['method']} {path_with_query(scope)} HTTP/{scope['http_version']}"
        status, size = 500, 0

        async def send_and_count(message: Message) -> None:
            nonlocal status, size
            await send(message)
            status, size = message.get("status", status), size + len(message.get("body", b""))

        try:
            return await self.app(scope, receive, send_and_count)
        finally:
            _log(request, scope["client"], int(status), size)


def _log(request: str, client: object, status: int, size: int) -> None:
    level = logging.ERROR if status >= 500 else logging.WARNING if status >= 400 else logging.INFO
    now = time.strftime("%d/%b/%Y %H:%M:%S")
    # Django gives the socket here, which filters ask for the client's address.
    connection = SimpleNamespace(getpeername=lambda: client)
    extra = {"request": connection, "status_code": status, "server_time": now}
    logger.log(level, '"%s" %s %s', ascii(request)[1:-1], str(status), str(size), extra=extra)


def _nothing(record: logging.LogRecord) -> bool:
    return False

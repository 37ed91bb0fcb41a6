"""runserver's line for each request, on Django's logger, so that the LOGGING setting applies."""

import logging
import time

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from ..._uvicorn import access_logger, path_with_query

logger = logging.getLogger("django.server")


class RequestLogMiddleware:
    """Logs each response as Django's own server does, in place of uvicorn's access log."""

    def __init__(self, app: ASGIApp) -> None:
        self.app = app
        access_logger.addFilter(_nothing)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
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
            if access_logger.hasHandlers():  # as it has none with UVICORN_ACCESS_LOG=false
                _log(request, int(status), size)


def _log(request: str, status: int, size: int) -> None:
    level = logging.ERROR if status >= 500 else logging.WARNING if status >= 400 else logging.INFO
    now = time.strftime("%d/%b/%Y %H:%M:%S")
    extra = {"request": None, "status_code": status, "server_time": now}
    logger.log(level, '"%s" %s %s', ascii(request)[1:-1], str(status), str(size), extra=extra)


def _nothing(record: logging.LogRecord) -> bool:
    return False

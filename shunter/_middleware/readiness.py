"""The --readiness-path option."""

from collections.abc import Callable

from starlette.types import ASGIApp, Receive, Scope, Send

from .plain_reply import send_plain_reply


class ReadinessMiddleware:
    """Tells a balancer whether to send requests here, without troubling the app."""

    def __init__(self, app: ASGIApp, path: str, is_ready: Callable[[], bool]) -> None:
        self.app = app
        self.path = path
        self.is_ready = is_ready

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http" or scope["path"] != scope.get("root_path", "") + self.path:
            await self.app(scope, receive, send)
        elif self.is_ready():
            await send_plain_reply(send, 200, "ready")
        else:
            await send_plain_reply(send, 503, "draining")

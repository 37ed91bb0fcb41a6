"""The paths that a server answers itself: the locks page and --readiness-path."""

from collections.abc import Awaitable, Callable

from starlette.types import ASGIApp, Receive, Scope, Send

from .._config.settings import Settings
from .._locks import LocksEndpoint, WorkerReport
from .plain_reply import send_plain_reply


def with_own_paths(
    app: ASGIApp,
    settings: Settings,
    reports: Callable[[], Awaitable[list[WorkerReport]]],
    is_ready: Callable[[], bool],
) -> ASGIApp:
    if settings.reload or settings.debug_token:
        app = LocksEndpoint(
            app,
            reports,
            path=settings.debug_path,
            token=settings.debug_token,
            trust_loopback=settings.reload,
        )
    if settings.readiness_path:
        app = ReadinessMiddleware(app, settings.readiness_path, is_ready)
    return app


class ReadinessMiddleware:
    """Tells a balancer whether to send requests here, without troubling the app."""

    def __init__(self, app: ASGIApp, path: str, is_ready: Callable[[], bool]) -> None:
        self.app = app
        self.path = path
        self.is_ready = is_ready

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http" or scope["path"] != scope.get("root_path", "") + self.path:
            return await self.app(scope, receive, send)
        if self.is_ready():
            await send_plain_reply(send, 200, "ready")
        else:
            await send_plain_reply(send, 503, "draining")

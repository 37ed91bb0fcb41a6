"""The --reset-contextvars option, for a uvicorn that does not have it."""

import asyncio
import contextvars

from starlette.types import ASGIApp, Receive, Scope, Send


class FreshContextMiddleware:
    """Runs each HTTP request in an empty context.

    As in uvicorn, the lifespan and WebSockets keep the context that they inherit.
    """

    def __init__(self, app: ASGIApp) -> None:
        self.app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def call() -> None:
            return await self.app(scope, receive, send)

        if scope["type"] == "http":
            return await asyncio.create_task(call(), context=contextvars.Context())
        return await call()

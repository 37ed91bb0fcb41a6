"""The --timeout-request option."""

import asyncio
import logging

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from .event_streams import starts_event_stream
from .plain_reply import send_plain_reply

logger = logging.getLogger("uvicorn.error")


class TimeLimitMiddleware:
    """Cancels a request whose response is not complete in time.

    WebSockets, event streams and the background work that follows a response have no limit.
    """

    def __init__(self, app: ASGIApp, seconds: float) -> None:
        self.app = app
        self.seconds = seconds

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self.app(scope, receive, send)

        task = asyncio.current_task()
        assert task is not None
        started = expired = False
        refusal: asyncio.Task[None] | None = None

        def expire() -> None:
            nonlocal expired, refusal
            expired = True
            logger.error(
                "%s %r was cancelled: it took longer than --timeout-request, %g s.",
                scope["method"],
                scope["path"],
                self.seconds,
            )
            task.cancel()
            # The client is answered now, however long the app takes to unwind.
            if not started:
                refusal = asyncio.create_task(send_plain_reply(send, 504, "Gateway Timeout"))

        async def send_in_time(message: Message) -> None:
            nonlocal started
            if expired:
                await asyncio.sleep(0)
                return
            if message["type"] == "http.response.start":
                message = {**message, "headers": list(message.get("headers", ()))}
                started = True
                if starts_event_stream(scope, message):
                    timer.cancel()
            await send(message)
            if message["type"] == "http.response.body" and not message.get("more_body"):
                timer.cancel()

        timer = asyncio.get_running_loop().call_later(self.seconds, expire)
        try:
            return await self.app(scope, receive, send_in_time)
        except asyncio.CancelledError:
            if not expired or task.uncancel():
                raise
        finally:
            timer.cancel()
            if refusal is not None:
                await refusal

"""Driving an application's lifespan, once for each generation of its code."""

import asyncio
import contextlib
import logging
from typing import Any

from starlette.types import ASGIApp, Message

logger = logging.getLogger("uvicorn.error")

# Frameworks report a failure in a message and then raise it, which tells more.
_RAISE_SECONDS = 0.1


class LifespanError(Exception):
    """The application reported that its startup failed, without raising an exception."""


class Lifespan:
    def __init__(self, app: ASGIApp, mode: str) -> None:
        self.state: dict[str, Any] = {}
        self._app = app
        self._mode = mode
        self._events: asyncio.Queue[Message] = asyncio.Queue()
        self._answer: asyncio.Future[Message] | None = None
        self.task: asyncio.Task[BaseException | None] | None = None

    @property
    def is_running(self) -> bool:
        return self.task is not None

    async def start(self, is_expected: bool) -> None:
        """Run the startup, and raise whatever kept the application from starting.

        `is_expected` says that the previous generation had a lifespan. An error is then a real
        failure, and not a sign that the application does not support lifespans.
        """
        if self._mode == "off":
            return
        self.task = asyncio.create_task(self._run(), name="lifespan")
        answer = await self._ask("lifespan.startup")
        if answer is None:
            # An application that knows nothing of lifespans raises, or returns, without a word.
            error, self.task = self.task.result(), None
            if error is not None and (self._mode == "on" or is_expected):
                raise error
        elif answer["type"] != "lifespan.startup.complete":
            raise await self._end() or LifespanError(answer.get("message") or "startup failed")

    async def stop(self) -> bool:
        """Run the shutdown, and return whether it was clean."""
        if self.task is None:
            return True
        answer = await self._ask("lifespan.shutdown")
        error = await self._end()
        if error is None and (answer is None or answer["type"] == "lifespan.shutdown.complete"):
            return True
        detail = answer.get("message", "") if answer and error is None else ""
        logger.error("Application shutdown failed. %s", detail, exc_info=error)
        return False

    async def _run(self) -> BaseException | None:
        asgi = {"version": "3.0", "spec_version": "2.0"}
        try:
            scope = {"type": "lifespan", "asgi": asgi, "state": self.state}
            await self._app(scope, self._events.get, self._send)
        except (Exception, SystemExit) as error:
            return error
        return None

    async def _send(self, message: Message) -> None:
        if self._answer is not None and not self._answer.done():
            self._answer.set_result(message)

    async def _ask(self, event: str) -> Message | None:
        assert self.task is not None
        answer = self._answer = asyncio.get_running_loop().create_future()
        self._events.put_nowait({"type": event})
        either: list[asyncio.Future[Any]] = [answer, self.task]
        await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
        return answer.result() if answer.done() else None

    async def _end(self) -> BaseException | None:
        task, self.task = self.task, None
        assert task is not None
        # One that went back to wait for another event has nothing more to say.
        is_waiting = bool(getattr(self._events, "_getters", None))
        if not task.done() and not is_waiting:
            await asyncio.wait([task], timeout=_RAISE_SECONDS)
        task.cancel()
        with contextlib.suppress(asyncio.CancelledError, asyncio.InvalidStateError):
            return task.result()
        await asyncio.sleep(0)
        return None

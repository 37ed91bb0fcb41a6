from __future__ import annotations

import contextlib
from typing import TYPE_CHECKING

from .._libraries import executor_internals

if TYPE_CHECKING:
    from starlette.types import ASGIApp, Message, Receive, Scope, Send

    from executor import Executor
    from executor._internal_api import ExecutionSeries
    from interlock._internal_api import Relation

# Bound once, to spare each request the look-ups.
astart = executor_internals.astart
await_all = executor_internals.await_all
begin_bare = executor_internals.begin_bare
finish = executor_internals.finish
nearest_request = executor_internals.nearest_request
nearest_running = executor_internals.nearest_running
new_execution = executor_internals.new_execution
prepare = executor_internals.prepare

# In a scope: the id of the scope that an execution was begun for, of which it may be a copy.
_REQUEST = "shunter.request"


class ExecutorMiddleware:
    """Gives an execution to each request, and to each WebSocket's connection and messages."""

    def __init__(self, app: ASGIApp, executor: Executor | None = None) -> None:
        if executor is None:
            from .. import _process

            executor = _process.executor
        self.app = app
        self.executor = executor
        self._inherited = executor_internals.inherited_getter(executor)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        # Every request of every server comes through here, so it spells out `async with`.
        executor = self.executor
        kind = scope["type"]
        relation: Relation = "child"
        inherited = self._inherited()
        around = None if inherited is None else nearest_running(inherited)
        if around is not None:
            earlier = nearest_request(around)
            if (earlier is None or scope.get(_REQUEST) == id(earlier)) and executor.active:
                return await self.app(scope, receive, send)
            # A server may start a connection's next request in the context of the last, which
            # may still be finishing. A request that the app makes in-process is a true child.
            if earlier is not None and earlier.get("server") == scope.get("server"):
                relation = "unrelated"
        if kind != "http":
            if kind == "websocket":
                return await self._serve_socket(relation, scope, receive, send)
            return await self.app(scope, receive, send)

        scope[_REQUEST] = id(scope)
        execution = begin_bare(executor, scope) if around is None else None
        if execution is None:
            label = f"{scope.get('method')} {scope.get('path')}"
            execution = new_execution(executor, relation, label, None, scope)
            prepare(execution)
            await astart(execution)
        try:
            result = await self.app(scope, receive, send)  # type: ignore[func-returns-value]
        except BaseException as error:
            await execution.acomplete(error)
            raise
        if (steps := finish(execution, None)) is not None:
            await await_all(steps)
        return result

    async def _serve_socket(
        self, relation: Relation, scope: Scope, receive: Receive, send: Send
    ) -> None:
        series = executor_internals.ExecutionSeries(self.executor, f"WEBSOCKET {scope.get('path')}")
        await series.begin(unrelated=relation == "unrelated")
        try:
            result = await self.app(scope, _Messages(series, receive).receive, send)  # type: ignore[func-returns-value]
        except BaseException as error:
            await series.close(error)
            raise
        await series.close()
        return result


class _Messages:
    """Gives each WebSocket message an execution, which lasts until the app asks for the next."""

    def __init__(self, series: ExecutionSeries, receive: Receive) -> None:
        self._series = series
        self._receive = receive
        self._connected = False
        self._undelivered: list[Message] = []

    async def receive(self) -> Message:
        if not self._connected:
            # The first is websocket.connect, which belongs to the execution that began the app.
            self._connected = True
            return await self._receive()
        await self._series.end()
        if not self._undelivered:
            try:
                self._undelivered.append(await self._receive())
            except GeneratorExit:
                raise
            except BaseException:
                # The app may go on, as after a timeout; but no unload may hold a cancellation up.
                with contextlib.suppress(TimeoutError):
                    await self._series.begin(timeout=0)
                raise
        message = self._undelivered.pop(0)
        try:
            await self._series.begin()
        except BaseException:
            self._undelivered.insert(0, message)
            raise
        return message

"""Reloading inside the process of any ASGI server."""

import asyncio
import logging

from starlette.types import Receive, Scope, Send

from .._libraries import enter_project, hosting
from .._project import project_folders
from ._application import LiveApplication
from ._failure import Failure, describe
from ._gate import Gate, Outcome

_POLL_SECONDS = 0.25
# With no second worker to take the new requests, a download cannot be waited for without end.
_STREAM_SECONDS = 5.0


class _InProcess(Gate):
    def __init__(self, app: str, factory: bool, refresh: bool) -> None:
        enter_project("")
        loop = asyncio.get_running_loop()

        def ask_for_reload() -> None:
            loop.call_soon_threadsafe(self.demand_reload, "reload() was called")

        self._live = LiveApplication(app, project_folders(""), ask_for_reload, factory=factory)
        tracker = self._live.host.tracker
        super().__init__(self._live, tracker.stamps, tracker.roots, refresh)
        self._is_server_up = False
        self.open()
        # It polls: what a watcher's thread did during an import would be held against the module.
        self._watcher = asyncio.create_task(self.watch(_POLL_SECONDS))

    async def _load(self) -> Failure | None:
        failure = self._live.load() or await self._live.start(is_reload=False)
        self._live.host.tracker.note_process_changes()
        return failure

    def note_server_is_up(self) -> None:
        """A server may set up its own logging after our startup. That is not the application's."""
        if not self._is_server_up and not self.is_loading:
            self._is_server_up = True
            self._live.host.tracker.forgive_process_changes()

    async def _renew(self, changed: set[str], demand: str | None) -> Outcome:
        live = self._live
        if not await live.drain(_STREAM_SECONDS):
            self._lasting.cut_streams()
            while not await live.drain(_STREAM_SECONDS):
                logging.getLogger("uvicorn.error").warning(
                    "The reload is waiting for a request that is still running."
                )
        await live.stop()
        plan = await live.plan(changed)
        doubt = demand or plan.doubt
        failure = await self._load_again(hosting.Plan(plan.drop, doubt), changed)
        if doubt is None and (live.host.doubt or (failure and not failure.is_certain)):
            doubt = live.host.doubt or "the new code failed beside the modules that stayed"
            failure = await self._load_again(hosting.Plan([], doubt), changed)
        failure = failure or await live.start(is_reload=True)
        live.collect_soon()
        return Outcome("unloaded everything" if doubt else "unloaded", doubt, failure)

    async def _load_again(self, plan: hosting.Plan, changed: set[str]) -> Failure | None:
        try:
            await self._live.unload(plan, changed, None)
        except Exception as error:  # from a callback
            return describe(error, self.roots)
        enter_project("")
        return self._live.load()

    async def close(self) -> None:
        self._watcher.cancel()
        await super().close()
        await self._live.stop()


class ReloadingApp:
    """Serves the application named by `app`, such as "main:app", and reloads it in this process.

    Give this to a server that is not itself reloading. Where only a new process would equal a
    cold start, it unloads all of the project's modules and logs that a restart is needed.
    """

    def __init__(self, app: str, *, factory: bool = False, refresh: bool = False) -> None:
        if not isinstance(app, str) or ":" not in app:
            raise ValueError(f'ReloadingApp takes an import string such as "main:app", not {app!r}')
        self._options = app, factory, refresh
        self._gate: _InProcess | None = None

    def _open(self) -> _InProcess:
        if self._gate is None:
            _show_our_log()
            self._gate = _InProcess(*self._options)
        return self._gate

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "lifespan":
            gate = self._open()
            gate.note_server_is_up()
            return await gate(scope, receive, send)
        await receive()
        gate = self._open()
        await gate.admit()
        await send({"type": "lifespan.startup.complete"})
        await receive()
        self._gate = None
        await gate.close()
        return await send({"type": "lifespan.shutdown.complete"})


def _show_our_log() -> None:
    """Only uvicorn sets up the logger that we share with it."""
    logger = logging.getLogger("uvicorn.error")
    if not logger.hasHandlers():
        logger.addHandler(logging.StreamHandler())
        logger.setLevel(logging.INFO)
        logger.propagate = False

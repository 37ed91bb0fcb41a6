"""Reloading inside the process of any ASGI server."""

import asyncio
import contextlib
import logging

from starlette.types import ASGIApp, Receive, Scope, Send

from .._checkpoints.commands import on_first_command
from .._config.project import project_folders
from .._libraries import enter_project, reloader_internals
from .._process import reloader
from .admission import Admission, ReloadOutcome
from .failure import Failure, describe
from .in_place import InPlace, NotPatched
from .loaded_app import LoadedApp
from .page_files import FileReadsMiddleware

_POLL_SECONDS = 0.25
# With no second worker to take the new requests, a download cannot be waited for without end.
_STREAM_SECONDS = 5.0


class _InProcessAdmission(Admission):
    """Admission for `ReloadingApp`, which patches or unloads in the serving process."""

    def __init__(self, app: str, factory: bool, refresh: bool, keep_state: bool) -> None:
        enter_project("")
        loop = asyncio.get_running_loop()

        def ask_for_reload() -> None:
            loop.call_soon_threadsafe(self.demand_reload, "reload() was called")

        def note_page_file(seen: reloader_internals.Observation, url: str) -> None:
            with contextlib.suppress(RuntimeError):  # the loop has closed
                loop.call_soon_threadsafe(self._refresher.files.note, seen, url)

        kind = reloader_internals.PatchingHost if keep_state else reloader_internals.UnloadingHost
        self._host = host = kind(
            reloader, project_folders(""), ask_for_reload, reloader_internals.watched_file_states()
        )
        self._loaded = LoadedApp(app, host, factory=factory)
        self._in_place = InPlace(self._loaded, host)
        self._keeps_state = keep_state
        inner: ASGIApp = self._loaded
        if refresh:
            inner = FileReadsMiddleware(inner, note_page_file)
        super().__init__(inner, host.project.inputs.states, host.roots, refresh)
        on_first_command(host.roots, lambda: setattr(self._loops, "has_commands", True))
        self.open()
        # Poll, because objects that a watcher's thread made during an import would be attributed to
        # the module.
        self._watcher = asyncio.create_task(self.watch(_POLL_SECONDS))

    async def _load(self) -> Failure | None:
        return self._in_place.load() or await self._loaded.start(is_reload=False)

    async def _renew(self, changed: set[str], demand: str | None) -> ReloadOutcome:
        if not self._keeps_state:
            return await self._unload(changed, demand)
        if (reason := demand) is None:
            self._streams.end_event_streams()
            patched = await self._in_place.patch(changed)
            if not isinstance(patched, NotPatched):
                return ReloadOutcome("patched", None, patched)
            reason = patched.reason
        return (await self._unload(changed, demand)).with_state_lost(reason)

    async def _unload(self, changed: set[str], demand: str | None) -> ReloadOutcome:
        loaded = self._loaded
        self._streams.end_all()
        if not await loaded.drain(_STREAM_SECONDS):
            self._streams.cut_streams()
            while not await loaded.drain(_STREAM_SECONDS):
                logging.getLogger("uvicorn.error").warning(
                    "The reload is waiting for a request that is still running."
                )
        await loaded.stop()
        plan = await self._in_place.plan(changed)
        if demand:
            plan = self._host.plan_for_everything(demand)
        failure = await self._load_again(plan) or await loaded.start(is_reload=True)
        description = f"unloaded everything because {demand}" if demand else None
        return ReloadOutcome("unloaded", demand, failure, description)

    async def _load_again(self, plan: reloader_internals.UnloadPlan) -> Failure | None:
        try:
            await self._in_place.unload(plan, None)
        except Exception as error:  # from a callback
            return describe(error, self.roots)
        enter_project("")
        return self._in_place.load()

    async def close(self) -> None:
        self._watcher.cancel()
        await super().close()
        await self._loaded.stop()
        self.states.close()


class ReloadingApp:
    """Serves the application named by `app`, such as "main:app", and reloads it in this process.

    Give this to a server that is not itself reloading. Where unloading cannot undo what a module
    did, it logs that a restart is needed. With `keep_state`, edits to function bodies are patched
    in, and the lifespan, module state and WebSockets stay.
    """

    def __init__(
        self, app: str, *, factory: bool = False, refresh: bool = False, keep_state: bool = False
    ) -> None:
        if not isinstance(app, str) or ":" not in app:
            raise ValueError(f'ReloadingApp takes an import string such as "main:app", not {app!r}')
        self._options = app, factory, refresh, keep_state
        self._admission: _InProcessAdmission | None = None

    def _open(self) -> _InProcessAdmission:
        if self._admission is None:
            _show_our_log()
            reloader_internals.warn_if_untested(logging.getLogger("uvicorn.error"))
            self._admission = _InProcessAdmission(*self._options)
        return self._admission

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "lifespan":
            return await self._open()(scope, receive, send)
        await receive()
        admission = self._open()
        await admission.admit()
        await send({"type": "lifespan.startup.complete"})
        await receive()
        self._admission = None
        await admission.close()
        return await send({"type": "lifespan.shutdown.complete"})


def _show_our_log() -> None:
    """Give our logger a handler if it has none, as under any server but uvicorn."""
    logger = logging.getLogger("uvicorn.error")
    if not logger.hasHandlers():
        logger.addHandler(logging.StreamHandler())
        logger.setLevel(logging.INFO)
        logger.propagate = False

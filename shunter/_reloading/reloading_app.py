"""Reloading inside the process of any ASGI server."""

import asyncio
import contextlib
import dataclasses
import logging

from starlette.types import ASGIApp, Receive, Scope, Send

from .. import _locks
from .._checkpoints.commands import on_first_command
from .._config.project import folder_of_module, project_folders
from .._libraries import enter_project, reloader_internals
from .._process import reloader
from .._system.tasks import start_task
from .changes import Changes
from .ending_streams import EndStreamsMiddleware
from .failure import GIVEN_UP, Failure, describe
from .gate import Gate
from .in_place import InPlace, NotPatched
from .loaded_app import LoadedApp
from .outcome import ReloadOutcome, name_the_first, printable
from .page_files import FileReadsMiddleware

logger = logging.getLogger("uvicorn.error")

_POLL_SECONDS = 0.25
# With no second worker to take the new requests, a reload cannot wait for old ones without end.
# It cuts streams off after this time, and cancels all other requests after twice as long.
_PATIENCE_SECONDS = 5.0
_UNWIND_SECONDS = 1.0
_LOOK_SECONDS = 2.0
_STUCK = "A restart is needed"


class _InProcessLoader:
    """The `Loader` of a ReloadingApp, which patches or unloads in the serving process."""

    def __init__(self, app: str, factory: bool, refresh: bool, keep_state: bool) -> None:
        self._folder = folder_of_module(app.partition(":")[0])
        loop = asyncio.get_running_loop()

        def ask_for_reload() -> None:
            loop.call_soon_threadsafe(self.gate.demand_reload, "reload() was called")

        def note_page_file(seen: reloader_internals.Observation, url: str) -> None:
            with contextlib.suppress(RuntimeError):  # the loop has closed
                loop.call_soon_threadsafe(self.gate.refresher.files.note, seen, url)

        kind = reloader_internals.PatchingHost if keep_state else reloader_internals.UnloadingHost
        self._host = host = kind(
            reloader,
            project_folders(self._folder),
            ask_for_reload,
            reloader_internals.watched_file_states(),
        )
        self._loaded = LoadedApp(app, host, factory=factory)
        self._in_place = InPlace(self._loaded, host)
        self._keeps_state = keep_state
        inner: ASGIApp = self._loaded
        if refresh:
            inner = FileReadsMiddleware(inner, note_page_file)
        self.streams = EndStreamsMiddleware(inner)
        self._changes = changes = Changes(host.project.inputs.states, host.roots)
        on_first_command(host.roots, lambda: setattr(changes.echoes, "has_commands", True))
        self.gate = Gate(changes, refresh)
        self.gate.open(self)
        # Poll, because objects that a watcher's thread made during an import would be attributed to
        # the module.
        self._watcher = start_task(self.gate.watch(_POLL_SECONDS))

    async def start(self) -> Failure | None:
        return await self._load(is_reload=False)

    async def _load(self, is_reload: bool) -> Failure | None:
        """Import and start the app. Give a slow startup up if code is saved meanwhile."""
        enter_project(self._folder)
        if failure := self._in_place.load():
            return failure
        # The server that is around us logs the lines of a startup.
        startup = asyncio.create_task(self._loaded.start(is_reload, is_quiet=True))
        while not (await asyncio.wait([startup], timeout=_LOOK_SECONDS))[0]:
            if self._changes.has_new_code():
                startup.cancel()
                await asyncio.wait([startup], timeout=_UNWIND_SECONDS)
                return GIVEN_UP
        return startup.result()

    async def offer(self, changed: set[str]) -> bool:
        return False

    async def reload(self, changed: set[str], demand: str | None) -> ReloadOutcome:
        if not self._keeps_state:
            return await self._unload(changed, demand)
        if (reason := demand) is None:
            self.streams.end_event_streams()
            patched = await self._in_place.patch(changed)
            if not isinstance(patched, NotPatched):
                return ReloadOutcome("patched", None, patched)
            reason = patched.reason
        return (await self._unload(changed, demand)).with_state_lost(reason)

    async def _unload(self, changed: set[str], demand: str | None) -> ReloadOutcome:
        self._in_place.pending |= changed
        try:
            failure = await self._unload_and_load(demand)
        except TimeoutError:
            why = f"the old code cannot be unloaded while this runs: {await _running_work()}"
            failure = Failure(_STUCK, why)
        description = f"unloaded everything because {demand}" if demand else None
        return ReloadOutcome("unloaded", demand, failure, description)

    async def _unload_and_load(self, demand: str | None) -> Failure | None:
        """Raise TimeoutError if the old code goes on running."""
        # Work that was stuck last time gets no more patience: new requests wait meanwhile.
        was_stuck = self.gate.failure is not None and self.gate.failure.title == _STUCK
        self.streams.end_all()
        if not (await self._loaded.drain(0) if was_stuck else await self._end_requests()):
            raise TimeoutError
        await self._loaded.stop(2 * _PATIENCE_SECONDS, is_quiet=True)
        plan = await self._in_place.plan(set())
        if demand:
            plan = self._host.plan_for_everything(demand)
        try:
            await self._in_place.unload(plan, 0 if was_stuck else 2 * _PATIENCE_SECONDS)
        except TimeoutError:
            raise
        except Exception as error:  # from a callback
            return describe(error, self._host.roots)
        return await self._load(is_reload=True)

    async def _end_requests(self) -> bool:
        """Wait for the requests in flight, and then cancel them. Return whether all have ended."""
        if not await self._loaded.drain(_PATIENCE_SECONDS):
            logger.warning("The reload is waiting for %s.", await _running_work())
            self.streams.cancel(only_streams=True)
            while not await self._loaded.drain(_PATIENCE_SECONDS):
                if not _locks.in_debugger():
                    logger.warning("The reload cancels %s.", await _running_work())
                    self.streams.cancel(only_streams=False)
                    return await self._loaded.drain(_UNWIND_SECONDS)
        return True

    async def reports(self) -> list[_locks.WorkerReport]:
        [report] = await _locks.report_this_process()
        return [dataclasses.replace(report, reloads=tuple(self.gate.history))]

    async def close(self) -> None:
        self._watcher.cancel()
        self.gate.end_streams()
        self.gate.close()
        await self._loaded.stop(2 * _PATIENCE_SECONDS, is_quiet=True)
        self._changes.states.close()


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
        self._loader: _InProcessLoader | None = None

    def _open(self) -> _InProcessLoader:
        if self._loader is None:
            _show_our_log()
            reloader_internals.warn_if_untested(logger)
            self._loader = _InProcessLoader(*self._options)
        return self._loader

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if _locks.is_for_a_locks_page(scope):  # It is needed most while the gate holds requests.
            return await _locks.send_locks_page(self._open().reports, scope, send)
        if scope["type"] != "lifespan":
            return await self._open().gate(scope, receive, send)
        await receive()
        loader = self._open()
        await loader.gate.admit()
        await send({"type": "lifespan.startup.complete"})
        await receive()
        self._loader = None
        await loader.close()
        return await send({"type": "lifespan.shutdown.complete"})


async def _running_work() -> str:
    """Name the requests and other executions that keep the code from being unloaded, by line."""
    [report] = await _locks.report_this_process()
    running = [it for it in report.owners if "running" in it.holds]
    frames = [_locks.most_relevant_frame(it.stack) for it in running]
    names = [
        f"{owner.label or owner.name}{f' at {frame.place}' if frame else ''}"
        for owner, frame in zip(running, frames, strict=True)
    ]
    return printable(name_the_first(names)) or "a request"


def _show_our_log() -> None:
    """Give our logger a handler if it has none, as under any server but uvicorn."""
    if not logger.hasHandlers():
        logger.addHandler(logging.StreamHandler())
        logger.setLevel(logging.INFO)
        logger.propagate = False

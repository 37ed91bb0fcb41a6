"""Whether a request may go in: none does while the files differ from the code that is loaded."""

import asyncio
import contextlib
import enum
import logging
import time
from collections import deque
from collections.abc import Callable
from typing import Protocol

from starlette.types import Receive, Scope, Send

from .._libraries import reloader_internals
from .._locks import ReloadRecord
from .._system.tasks import start_task
from .changes import Changes
from .ending_streams import EndStreamsMiddleware
from .error_page import send_failure
from .failure import GIVEN_UP, Failure
from .installations import Installations
from .outcome import ReloadOutcome
from .refresh import SCRIPT_URL, Refresher

logger = logging.getLogger("uvicorn.error")

# A failure may have its cause outside the files, such as a database that was not up yet.
_RETRY_SECONDS = 2.0
_RETRY = "the last start failed"
_CANNOT_RELOAD = "Cannot reload"


class GateStage(enum.Enum):
    # Requests go in, each after a check of the files. While there is a failure, they get its page.
    OPEN = enum.auto()
    # Requests wait for the first load, or for the successor of a worker that has ended.
    STARTING = enum.auto()
    # Requests wait for a save to be complete, and then for its reload.
    RELOADING = enum.auto()
    # Nothing is loaded any more, or yet.
    CLOSED = enum.auto()


class Loader(Protocol):
    """What is behind the gate: the pool of workers, or the app of a ReloadingApp."""

    # It answers the requests that the gate lets in.
    streams: EndStreamsMiddleware

    async def start(self) -> Failure | None:
        """Load the application wherever it is not running."""

    async def offer(self, changed: set[str]) -> bool:
        """Offer changes to the application, and return whether it needs no reload for them."""

    async def reload(self, changed: set[str], demand: str | None) -> ReloadOutcome:
        """Bring the code up to date. `demand` is a reason to load all of it again."""


class Gate:
    """An ASGI application that holds requests back while its loader makes the code fresh.

    A check, `demand_reload` and `demand_start` only say what is wanted. One task at a time does
    all that is wanted, in `_work`, and the gate is open whenever there is no such task.
    """

    def __init__(self, changes: Changes, refresh: bool) -> None:
        self.stage = GateStage.CLOSED
        self.failure: Failure | None = None
        self.generation = 1
        self.history: deque[ReloadRecord] = deque(maxlen=10)
        self.refresher = Refresher(follows_files=refresh)
        self._changes, self._adds_script = changes, refresh
        self._loader: Loader
        self._task: asyncio.Task[None]
        self._demand: str | None = None
        self._needs_start = False
        self._has_checked_this_turn = False
        self._retry_at = 0.0
        self._installations = self._see_installations()

    def open(self, loader: Loader) -> None:
        self._loader, self.stage = loader, GateStage.OPEN
        self.demand_start()

    def end_streams(self) -> None:
        """End the requests that never end by themselves, as the server begins to stop."""
        self._loader.streams.end_all()
        self.refresher.close()

    def close(self) -> None:
        self.stage = GateStage.CLOSED
        self._task.cancel()

    @property
    def is_holding(self) -> bool:
        return self.stage in (GateStage.STARTING, GateStage.RELOADING)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if self.refresher.is_for_us(scope):
            return await self.refresher.answer(scope, receive, send)
        is_worth_a_retry = self.failure and not (self.failure.is_certain or self.is_holding)
        if is_worth_a_retry and time.monotonic() > self._retry_at:
            self.demand_reload(_RETRY)
        await self.admit()
        scope[SCRIPT_URL] = self.refresher.script_url(scope, is_error_page=True)
        if self.failure is not None:
            return await send_failure(self.failure, scope, receive, send)
        if self._adds_script:
            return await self.refresher.call(self._loader.streams, scope, receive, send)
        return await self._loader.streams(scope, receive, send)

    async def admit(self) -> None:
        """Return when the code is at least as new as the files were at the call."""
        # A load that is under way may have read a file before its latest save. So check after it.
        if self.is_holding:
            await asyncio.shield(self._task)
        self.check()
        while self.is_holding:
            await asyncio.shield(self._task)

    def check(self) -> None:
        """Begin a reload if files have changed. It checks at most once in each turn of the loop."""
        if self.stage is GateStage.OPEN and not self._has_checked_this_turn:
            # Every request that runs before this callback had arrived before the check below.
            self._has_checked_this_turn = True
            asyncio.get_running_loop().call_soon(setattr, self, "_has_checked_this_turn", False)
            if changed := self._changes.find():
                self._hold(GateStage.RELOADING, changed)

    def demand_reload(self, reason: str) -> None:
        """Load everything again, whether or not files have changed."""
        if self._demand in (None, _RETRY):
            self._demand = reason
        self._hold(GateStage.RELOADING, set())

    def demand_start(self) -> None:
        """Hold requests back until the loader has started whatever is not running."""
        self._needs_start = True
        self._hold(GateStage.STARTING, set())

    async def watch(self, delay: float, folders: Callable[[], set[str]] | None = None) -> None:
        """Reload without waiting for a request. With no folders to listen to, it only polls."""
        async with contextlib.aclosing(reloader_internals.check_triggers(folders, delay)) as ticks:
            async for _ in ticks:
                self.check()
                # The error page may also be open for a module that only a request imports.
                shows_error = self.failure is not None or self.refresher.has_open_error_page
                if shows_error and not self.is_holding and self._installations.has_finished_one():
                    self._installations = self._see_installations()
                    self.demand_reload(_RETRY)

    def _hold(self, stage: GateStage, changed: set[str]) -> None:
        if self.stage is GateStage.OPEN:
            self.stage, self._task = stage, start_task(self._work(changed))

    async def _work(self, changed: set[str]) -> None:
        try:
            if changed:
                await self._reload(changed)
            while self._demand or self._needs_start:
                if not self._demand:
                    await self._start_what_is_missing()
                await self._reload(self._changes.find())
        except Exception as error:
            # An OSError is the system's, as for want of descriptors. Any other is a bug of ours.
            if not isinstance(error, OSError):
                logger.exception("Shunter failed as it reloaded.")
            self._set_failure(Failure(_CANNOT_RELOAD, str(error)))
        finally:
            if self.is_holding:
                self.stage = GateStage.OPEN

    async def _start_what_is_missing(self) -> None:
        self.stage, self._needs_start = GateStage.STARTING, False
        with self._changes.loading(set()):
            self._set_failure(await self._loader.start() or self.failure)

    async def _reload(self, changed: set[str]) -> None:
        """Reload until the code matches the files, and log the result once."""
        self.stage, began = GateStage.RELOADING, time.perf_counter()
        files: set[str] = set()
        outcome = None
        while (changed := await self._changes.settle(changed)) or self._demand:
            if self._demand is None and await self._is_handled_by_the_app(changed):
                changed = self._changes.find()
                continue
            files |= changed
            latest = await self._reload_once(changed)
            if outcome is not None and outcome.severity > latest.severity:
                latest = outcome._replace(failure=latest.failure)
            outcome = latest
            if outcome.failure is not None:
                changed = await self._changes.find_after_failure(changed)
            elif all(it.endswith(".py") for it in changed):
                # A load seldom rewrites a module, and a check would delay the waiting request. The
                # next request or poll finds a save that came during this load.
                changed = set()
            else:
                changed = self._changes.find()
        if outcome is not None:
            self._finish(files, outcome, time.perf_counter() - began)

    async def _is_handled_by_the_app(self, changed: set[str]) -> bool:
        # Record the files before the application reads them again, so that no later save is missed.
        states = self._changes.states
        offered = reloader_internals.see_again(states.observations_of(changed))
        if is_handled := await self._loader.offer(changed):
            states.forget(changed)
            states.add(offered)
            self.refresher.refresh_pages()
        return is_handled

    async def _reload_once(self, changed: set[str]) -> ReloadOutcome:
        # A retry needs a load, but not a cold one.
        demand = None if self._demand is _RETRY else self._demand
        self._demand = None
        if self.failure is not None and self.failure.title == _CANNOT_RELOAD:
            demand = demand or "the last reload could not be finished"  # its changes are forgotten
        with self._changes.loading(changed):
            return await self._loader.reload(changed, demand)

    def _see_installations(self) -> Installations:
        return Installations(lambda folder: not self._changes.roots.has_folder(folder))

    def _finish(self, paths: set[str], outcome: ReloadOutcome, seconds: float) -> None:
        # A retry that fails in the same way is no news.
        if paths or outcome.failure is None or outcome.failure != self.failure:
            self.generation, self.failure = self.generation + 1, outcome.failure
            files = sorted(map(self._changes.roots.shorten, paths))
            outcome.log(files, seconds)
            way, reason = ("failed", self.failure.title) if self.failure else outcome[:2]
            self.history.append(ReloadRecord(time.time(), tuple(files), way, seconds, reason))
            self.refresher.refresh_pages()
        self._set_failure(outcome.failure)

    def _set_failure(self, failure: Failure | None) -> None:
        if failure is not None and failure not in (self.failure, GIVEN_UP):
            logger.error("The application did not load. %s", failure.text)
        self.failure = failure
        self._retry_at = time.monotonic() + _RETRY_SECONDS

"""Admission: no request goes in while the files differ from the code that is loaded."""

import asyncio
import contextlib
import logging
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Coroutine, Iterable
from typing import NamedTuple

from starlette.types import ASGIApp, Receive, Scope, Send

from .._libraries import reloader_internals
from .ending_streams import EndStreamsMiddleware
from .error_page import send_failure
from .failure import Failure
from .installations import has_installed_since
from .loops import LoopGuard
from .refresh import SCRIPT_URL, Refresher

logger = logging.getLogger("uvicorn.error")

# A file that fails to load this soon after a write may be only half written.
_HALF_WRITTEN_SECONDS = 0.3
# A failure may have its cause outside the files, such as a database that was not up yet.
_RETRY_SECONDS = 2.0
_RETRY = "the last start failed"
_MOST_FILES_NAMED = 3


def name_the_first(files: list[str]) -> str:
    more = len(files) - _MOST_FILES_NAMED
    return ", ".join(files[:_MOST_FILES_NAMED]) + (f" and {more} more" if more > 0 else "")


def _printable(text: str) -> str:
    return text if text.isprintable() else ascii(text)[1:-1]


class ReloadOutcome(NamedTuple):
    """How a reload was done, why, and whether the application then failed to load."""

    # "replaced", "unloaded" or "patched".
    way: str
    reason: str | None = None
    failure: Failure | None = None
    # The text for the log. Without it, the log shows `way` and `reason`.
    description: str | None = None

    @property
    def how(self) -> str:
        return self.description or (
            f"{self.way} because {self.reason}" if self.reason else self.way
        )

    @property
    def severity(self) -> int:
        """How much of the state it has lost."""
        return ("patched", "unloaded", "replaced").index(self.way)

    def with_state_lost(self, why_not_patched: str) -> "ReloadOutcome":
        description = f"{self.how}. State was lost, as it could not be patched: {why_not_patched}"
        return self._replace(reason=self.reason or why_not_patched, description=description)


class Admission(ABC):
    """An ASGI application that lets a request through to `app` once the code is fresh."""

    def __init__(
        self,
        app: ASGIApp,
        states: reloader_internals.FileStates,
        roots: reloader_internals.Roots,
        refresh: bool,
    ) -> None:
        self.states = states
        self.roots = roots
        self.failure: Failure | None = None
        self.generation = 1
        self._streams = EndStreamsMiddleware(app)
        self._refresher = Refresher(follows_files=refresh)
        self._adds_script = refresh
        self._reloading: asyncio.Task[None] | None = None
        self._demand: str | None = None
        self._loops = LoopGuard(states, roots, self._is_like_code)
        # Set when changes have been forgotten that were never loaded. It demands a cold start.
        self._unfinished: str | None = None
        # The modules that the reload under way is for, as they were when it began.
        self._saved: list[reloader_internals.FileSeen] = []
        self._needs_repair = False
        self._is_checked = False
        # Whether a request is waiting that came after the last check.
        self._has_unchecked_requests = False
        self._retry_at = 0.0
        self._load_began = time.time()

    @abstractmethod
    async def _load(self) -> Failure | None:
        """Load the application for the first time."""

    @abstractmethod
    async def _renew(self, changed: set[str], demand: str | None) -> ReloadOutcome:
        """Bring the code up to date, and end the streams and WebSockets that are in its way.

        `demand`, if given, is a reason to load everything again whatever has changed.
        """

    async def _repair(self) -> Failure | None:
        """Replace broken workers after `hold_for_repair`, and return any failure to load."""
        return self.failure

    def _matters(self, path: str) -> bool:
        return True

    async def _is_handled_by_the_app(self, changed: set[str]) -> bool:
        """Offer the changes to the application, and return whether it needs no reload for them."""
        return False

    def _is_like_code(self, path: str) -> bool:
        """Whether uvicorn would restart for this file, so that no save of it may be missed."""
        return path.endswith(".py")

    def _note_reload(self, files: list[str], outcome: ReloadOutcome, seconds: float) -> None:
        names = name_the_first(files)
        if outcome.failure is None:
            line = f"{names or 'the application'} in {seconds * 1000:.0f} ms: {outcome.how}"
            logger.info("Reloaded %s", _printable(line))
        else:
            when = f" after the change to {_printable(names)}" if names else ""
            state = " Its state is kept for the fix." if outcome.way == "patched" else ""
            logger.error("The application did not load%s.%s %s", when, state, outcome.failure.text)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if self._refresher.is_for_us(scope):
            return await self._refresher.answer(scope, receive, send)
        if self.failure and not self.failure.is_certain and time.monotonic() > self._retry_at:
            self._retry_at = float("inf")
            self.demand_reload(_RETRY)
        await self.admit()
        scope[SCRIPT_URL] = self._refresher.script_url(scope, is_error_page=True)
        if self.failure is not None:
            return await send_failure(self.failure, scope, receive, send)
        if self._adds_script:
            return await self._refresher.call(self._streams, scope, receive, send)
        return await self._streams(scope, receive, send)

    @property
    def is_loading(self) -> bool:
        return self._reloading is not None

    def open(self) -> None:
        self._hold(self._load_first())

    async def close(self) -> None:
        self._streams.end_all()
        self._refresher.close()

    async def _load_first(self) -> None:
        self._set_failure(await self._load())
        self._loops.end_load()
        await self._reload(self._changed())

    def _hold(self, work: Coroutine[None, None, None]) -> None:
        """Keep requests out until this work is done, and all that is asked for meanwhile.

        It ends with `_reload`, and so with a check that holds for all who have waited.
        """

        async def hold() -> None:
            try:
                await work
                while self._demand or self._needs_repair:
                    if not self._demand:
                        self._needs_repair = False
                        self._set_failure(await self._repair())
                    await self._reload(self._changed())
            finally:
                self._reloading = None

        self._reloading = asyncio.create_task(hold())

    async def admit(self) -> None:
        """Return when the code is at least as new as the files were at the call."""
        self._has_unchecked_requests |= self._reloading is not None and not self._is_checked
        self.check()
        while self._reloading is not None:
            await asyncio.shield(self._reloading)

    def check(self) -> None:
        """Begin a reload if files have changed. It checks at most once in each turn of the loop."""
        if self._is_checked or self._reloading is not None:
            return
        # Every request that runs before this callback had arrived before the check below.
        self._is_checked = True
        asyncio.get_running_loop().call_soon(setattr, self, "_is_checked", False)
        if changed := self._changed():
            self._hold(self._reload(changed))

    def demand_reload(self, reason: str) -> None:
        """Load everything again, whether or not files have changed."""
        if self._demand in (None, _RETRY):
            self._demand = reason
        if self._reloading is None:
            self._hold(asyncio.sleep(0))

    def hold_for_repair(self) -> None:
        """Hold requests back until `_repair` has run."""
        self._needs_repair = True
        if self._reloading is None:
            self._hold(asyncio.sleep(0))

    def _changed(self) -> set[str]:
        changed = self._loops.without_echoes(self.states.changed())
        if changed and any(map(self._matters, changed)):
            return changed
        self._has_unchecked_requests = False
        return set()

    async def _reload(self, changed: set[str]) -> None:
        """Reload until the code matches the files, and log the result once."""
        began = time.perf_counter()
        files: set[str] = set()
        outcome = None
        while changed or self._demand:
            for pause in reloader_internals.settle(
                self.states, changed, self._loops.patience(changed)
            ):
                await asyncio.sleep(pause)
            demand, self._demand = self._demand, None
            changed = self._loops.without_echoes(changed)
            if not changed and demand is None:
                break
            # Record the files before the application reads them again, so that no later save is
            # missed.
            offered = reloader_internals.see_again(self.states.observations_of(changed))
            if demand is None and await self._is_handled_by_the_app(changed):
                self.states.forget(changed)
                self.states.add(offered)
                self._refresher.refresh_pages()
                changed = self._changed()
                continue
            files |= changed
            self._loops.begin_load(changed)
            self._load_began = time.time()
            self.states.forget(changed)
            # The fix of a broken save must be noticed, even if the load never got to that file.
            self._saved = [
                reloader_internals.see_file(path) for path in changed if path.endswith(".py")
            ]
            latest = await self._try_to_renew(changed, None if demand is _RETRY else demand)
            self.states.add(self._saved)
            self._saved = []
            self._loops.end_load()
            if outcome is not None and outcome.severity > latest.severity:
                latest = outcome._replace(failure=latest.failure)
            outcome = latest
            changed = await self._changes_since(changed, outcome)
        if outcome is not None:
            self._finish(files, outcome, time.perf_counter() - began)

    async def _try_to_renew(self, changed: set[str], demand: str | None) -> ReloadOutcome:
        """Call `_renew`. If the system fails it, as for want of descriptors, serve no old code."""
        demand, self._unfinished = demand or self._unfinished, None
        try:
            return await self._renew(changed, demand)
        except OSError as error:
            self._unfinished = "the last reload could not be finished"
            return ReloadOutcome("replaced", None, Failure("Cannot reload", str(error)))

    async def _changes_since(self, loaded: Iterable[str], outcome: ReloadOutcome) -> set[str]:
        """Return the paths that changed during a load.

        After a failure it waits a moment for more, because the file may have been half written.
        """
        patience = 0.0
        if outcome.failure is None:
            # Looking again takes milliseconds. A load seldom writes to a module that it read.
            if not self._has_unchecked_requests and all(it.endswith(".py") for it in loaded):
                return set()
        else:
            written = [seen[1] / 1e9 for seen in map(reloader_internals.signature, loaded) if seen]
            age = max(time.time() - max(written, default=0), 0)
            patience = _HALF_WRITTEN_SECONDS - age
        deadline = time.monotonic() + patience
        while not (changed := self._changed()) and time.monotonic() < deadline:
            await asyncio.sleep(0.01)
        return changed

    def _finish(self, files: set[str], outcome: ReloadOutcome, seconds: float) -> None:
        if files or outcome.failure is None or outcome.failure != self.failure:
            self.generation += 1
            self._note_reload(sorted(map(self.roots.shorten, files)), outcome, seconds)
            self._refresher.refresh_pages()
            self.failure = outcome.failure
        self._set_failure(outcome.failure)

    def _set_failure(self, failure: Failure | None) -> None:
        if failure is not None and failure != self.failure:
            logger.error("The application did not load. %s", failure.text)
        self.failure = failure
        self._retry_at = time.monotonic() + _RETRY_SECONDS

    async def watch(self, delay: float, folders: Callable[[], set[str]] | None = None) -> None:
        """Reload without waiting for a request. With no folders to listen to, it only polls."""
        async with contextlib.aclosing(
            reloader_internals.check_triggers(folders, delay)
        ) as check_triggers:
            async for _ in check_triggers:
                self.check()
                self._retry_after_installation()

    def _retry_after_installation(self) -> None:
        """Load again, once, if an error is showing and a library has been installed since.

        An error page can be open though the load succeeded, for a module that a request imports.
        """
        shows_error = self.failure is not None or self._refresher.has_open_error_page
        if not shows_error or self.is_loading:
            return
        if has_installed_since(self._load_began, self.roots):
            self.demand_reload(_RETRY)

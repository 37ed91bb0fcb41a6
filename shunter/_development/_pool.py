"""The workers: reloading each in place where that can be trusted, and replacing it where not."""

import asyncio
import contextlib
import dataclasses
import logging
import math
import os
import random
import time
from collections import deque

from starlette.types import Receive, Scope, Send

from ractor_core import Port, Ractor

from .._barrier import Coordinator
from .._libraries import hosting
from .._live._failure import Failure
from .._live._gate import Gate, Outcome
from .._locks import ReloadRecord, WorkerReport
from .._settings import Settings
from . import _protocol as protocol
from ._handle import ENDED, WorkerHandle
from ._spares import Spares
from ._warm_template import WarmTemplate
from ._watch_rules import WatchRules
from ._worker import work

logger = logging.getLogger("uvicorn.error")

# A loop that has not turned in this time is blocked.
_HEARING_SECONDS = 0.3
# How long an idle worker gets to give up its ports and locks before its successor starts.
_HANDOVER_SECONDS = 2.0
_HEAD_START_SECONDS = 0.01
_SHUTDOWN_SECONDS = 3.0
_SLOW_LOAD_SECONDS = 2.0
_STUCK_LOAD_SECONDS = 10.0
_ABANDONED_SECONDS = 5.0


class Pool(Gate):
    def __init__(self, settings: Settings, coordinator: Coordinator) -> None:
        self._rules = rules = WatchRules(settings)
        super().__init__(self._dispatch, hosting.Stamps(), rules.roots, settings.refresh)
        self._settings = settings
        self._coordinator = coordinator
        self._template = WarmTemplate(rules.roots, settings.app_dir, settings.preload)
        self._spares = Spares(self._template, self._fork)
        # One for each of --workers. None until it is started, and after it has ended.
        self._serving: list[WorkerHandle | None] = [None] * settings.workers
        self._leaving: dict[WorkerHandle, asyncio.Task[None]] = {}
        self._quotas: dict[WorkerHandle, int] = {}
        self._spent: set[WorkerHandle] = set()
        self._history: deque[ReloadRecord] = deque(maxlen=10)
        self._new_sources: set[str] = set()
        self._folders_with_includes: set[str] = set()
        self._is_closing = False

    async def _dispatch(self, scope: Scope, receive: Receive, send: Send) -> None:
        serving = filter(None, self._serving)
        worker = min(serving, key=lambda it: (len(it.relays), it.requests))
        if worker.requests + 1 == self._quotas.get(worker):
            logger.info("Replacing a worker that has reached --limit-max-requests.")
            self._spent.add(worker)
            self.hold_for_repair()
        await worker(scope, receive, send)

    async def _repair(self) -> Failure | None:
        failure = self.failure
        for slot, worker in enumerate(self._serving):
            if worker is not None and worker in self._spent:
                self._retire(slot, worker, is_reload=False)
                failure = (await self._start(slot)).failure or failure
        self._spent.intersection_update(self._serving)
        return failure

    def _matters(self, path: str) -> bool:
        return self._rules.matters(path)

    def watched_folders(self) -> set[str]:
        return self.stamps.folders() | self._folders_with_includes

    def _heard_of(self, paths: set[str]) -> None:
        if not self._folders_with_includes or not paths:
            return
        self._folders_with_includes = self._rules.folders_to_watch()
        new = [path for path in self._rules.named_files() if not self.stamps.knows(path)]
        if self._reloading is None:
            self.stamps.add(hosting.FileSeen(path, None, None) for path in new)

    def _stamp_named_files(self) -> None:
        self._folders_with_includes = self._rules.folders_to_watch()
        self.stamps.add(map(hosting.see_file, self._rules.named_files()))

    async def _load(self) -> Failure | None:
        self._stamp_named_files()
        outcomes = await asyncio.gather(*map(self._start, range(len(self._serving))))
        return next(filter(None, (outcome.failure for outcome in outcomes)), None)

    async def _renew(self, changed: set[str], demand: str | None) -> Outcome:
        with contextlib.suppress(OSError):  # the folder may have been removed and made again
            os.chdir(self.roots.folders[0])
        self._stamp_named_files()
        # A worker tells of these only after it has loaded, which it may never do.
        self.stamps.add(hosting.see_file(path) for path in changed if path.endswith(".py"))
        if named := [path for path in changed if self._rules.needs_new_process(path)]:
            demand = demand or f"{self.roots.shorten(min(named))} is named on the command line"
        slots = range(len(self._serving))
        renewing = asyncio.gather(*(self._renew_one(it, changed, demand) for it in slots))
        # Libraries seldom change, so they are checked while the workers are already at work.
        await asyncio.wait([renewing], timeout=_HEAD_START_SECONDS)
        library = self._template.upgraded_library()
        outcomes = await renewing
        if library is not None:
            self._template.rebuild()
            demand = f"a library has changed ({library})"
            outcomes = await asyncio.gather(*(self._renew_one(it, changed, demand) for it in slots))
        failure = next(filter(None, (outcome.failure for outcome in outcomes)), None)
        reason = next(filter(None, (outcome.reason for outcome in outcomes)), None)
        return Outcome("replaced" if reason else "unloaded", reason, failure)

    async def _renew_one(self, slot: int, changed: set[str], reason: str | None) -> Outcome:
        worker = self._serving[slot]
        hands_over = worker is not None and not worker.relays
        if worker is None:
            reason = reason or "the worker had ended"
        elif reason is None:
            answer = await self._unload(worker, changed)
            if answer[0] == protocol.LOADED:
                worker.generation = self.generation + 1
                return Outcome("unloaded", None, answer[1])
            if answer[0] == protocol.REPLACE_ME:
                _, reason, hands_over = answer
            else:
                reason = "the worker ended as it reloaded"
        if worker is not None:
            self._retire(slot, worker)
            if hands_over:
                await worker.has_ended(_HANDOVER_SECONDS)
        outcome = await self._start(slot, is_reload=True)
        return outcome._replace(reason=outcome.reason or reason)

    async def _unload(self, worker: WorkerHandle, changed: set[str]) -> protocol.Event:
        if not await worker.order(protocol.RELOAD, changed, patience=_HEARING_SECONDS):
            return protocol.REPLACE_ME, "the worker's loop is blocked", False
        try:
            answer = await asyncio.wait_for(worker.answer(), _SHUTDOWN_SECONDS)
        except TimeoutError:
            return protocol.REPLACE_ME, "the application is still shutting down", False
        return await self._answer(worker) if answer[0] == protocol.SHUT_DOWN else answer

    async def _start(self, slot: int, is_reload: bool = False) -> Outcome:
        reason = None
        for is_last_try in (False, False, True):
            await self._template.ready()
            version = self._template.version
            worker = self._serving[slot] = self._begin(is_reload)
            answer = await self._answer(worker)
            if answer[0] == protocol.LOADED:
                return Outcome("replaced", reason, answer[1])
            self._retire(slot, worker)
            has_lost_template = answer[0] == ENDED and worker.ractor.pid is None
            if is_last_try or not (has_lost_template or answer[0] == protocol.TEMPLATE_IS_WRONG):
                break
            reason = f"{answer[1]}, so the libraries were imported again"
            if version == self._template.version:  # else another worker has seen to it
                self._template.rebuild(None if has_lost_template else answer[2])
        return Outcome("replaced", reason, Failure("The worker ended as it loaded", answer[1]))

    def _begin(self, is_reload: bool) -> WorkerHandle:
        worker = self._spares.take()
        worker.start(self.generation + is_reload, is_reload)
        options = self._settings.uvicorn_options
        if limit := options["limit_max_requests"]:
            self._quotas[worker] = limit + random.randint(0, options["limit_max_requests_jitter"])
        return worker

    def _fork(self, warmth: protocol.Warmth) -> WorkerHandle:
        def start(port: Port) -> Ractor:
            folders, barrier = list(self.roots.folders), self._coordinator.port
            return self._template.fork(work, self._settings, folders, port, barrier, warmth)

        return WorkerHandle(start, self._on_news)

    async def _answer(self, worker: WorkerHandle) -> protocol.Event:
        """Wait for a load. One that may never end is given up at the next save."""
        seconds, warn_at = _SLOW_LOAD_SECONDS, time.monotonic() + _STUCK_LOAD_SECONDS
        while True:
            with contextlib.suppress(TimeoutError):
                return await asyncio.wait_for(worker.answer(), seconds)
            seconds = 0.1
            if time.monotonic() > warn_at:
                warn_at = math.inf
                path = self._settings.debug_path
                logger.warning("The application is still loading; %s shows where.", path)
            if self._changed():
                if await worker.is_in_debugger():
                    return protocol.REPLACE_ME, "the worker is stopped in a debugger", False
                worker.ractor.kill()

    def _on_news(self, worker: WorkerHandle, event: protocol.Event) -> None:
        kind = event[0]
        if kind == ENDED:
            self._mourn(worker, event[1])
        elif worker not in self._serving:
            return
        elif kind == protocol.SIGHTINGS:
            self.stamps.add(event[1])
            self._new_sources.update(
                it.path
                for it in event[1]
                if isinstance(it, hosting.FileSeen) and it.path.endswith(".py")
            )
        elif kind == protocol.LIBRARIES:
            self._template.learn(event[1], event[2])
            self._template.compile(self._new_sources)
            self._new_sources = set()
            self._spares.prepare(event[3])
        elif kind == protocol.RELOAD_WANTED:
            self.demand_reload("reload() was called")

    def _mourn(self, worker: WorkerHandle, how: str) -> None:
        self._quotas.pop(worker, None)
        if worker.ractor.pid is not None:
            self._coordinator.forget(worker.ractor.pid)
        if worker in self._serving and worker.is_ready and not self._is_closing:
            logger.error("A worker ended unexpectedly: %s", how)
            self._spent.add(worker)
            self.hold_for_repair()

    def _retire(self, slot: int, worker: WorkerHandle, is_reload: bool = True) -> None:
        self._serving[slot] = None
        task = self._leaving[worker] = asyncio.create_task(self._see_off(worker, is_reload))
        task.add_done_callback(lambda _: self._leaving.pop(worker))

    async def _see_off(self, worker: WorkerHandle, is_reload: bool) -> None:
        """A worker leaves when its requests are done, however long they take. It is killed only
        if its loop is blocked, no client waits for it, and nobody is debugging it."""
        while not worker.ended.is_set():
            if await worker.order(protocol.STOP, is_reload, patience=_ABANDONED_SECONDS):
                await worker.has_ended(_ABANDONED_SECONDS)
                continue
            is_awaited = any(relay.has_client for relay in worker.relays.values())
            if not is_awaited and not await worker.is_in_debugger():
                worker.ractor.kill()

    def _note_reload(self, files: list[str], outcome: Outcome, seconds: float) -> None:
        super()._note_reload(files, outcome, seconds)
        record = ReloadRecord(time.time(), tuple(files), outcome.way, seconds, outcome.reason)
        self._history.append(record)

    async def reports(self) -> list[WorkerReport]:
        workers = [*filter(None, self._serving), *self._leaving]
        reports = await asyncio.gather(*(worker.report() for worker in workers))
        return [
            dataclasses.replace(
                report,
                generation=worker.generation,
                state="serving" if worker in self._serving else "draining",
                reloads=tuple(self._history),
            )
            for worker, report in zip(workers, reports, strict=True)
            if report is not None
        ]

    async def stop(self) -> None:
        """Have the workers shut down. Those whose loops are blocked cannot, and are killed."""
        self._is_closing = True
        if self._reloading is not None:
            self._reloading.cancel()

        async def stop(worker: WorkerHandle) -> None:
            try:
                if await worker.order(protocol.STOP, False, patience=_HEARING_SECONDS):
                    await worker.ended.wait()
            finally:
                worker.ractor.kill()

        try:
            await asyncio.gather(*map(stop, [*filter(None, self._serving), *self._leaving]))
        finally:
            self._spares.close()
            self._template.close()

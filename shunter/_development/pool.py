"""The workers: replacing them at a reload, or having them reload in place where that is wanted."""

import asyncio
import contextlib
import dataclasses
import functools
import logging
import os
import time
from collections import deque
from collections.abc import Callable, Sequence

from starlette.types import Receive, Scope, Send

from ractor_core import Template

from .._barrier import Coordinator
from .._config.project import extend_path_from_pth_files
from .._config.settings import Settings
from .._libraries import reloader_internals
from .._locks import ReloadRecord, WorkerReport
from .._reloading.admission import Admission, ReloadOutcome
from .._reloading.error_page import set_debug_token
from .._reloading.failure import Failure
from .._system.waiting import is_set_within
from . import protocol
from .app_watcher import AppWatcher
from .launcher import Candidate, Launcher
from .watch_rules import WatchRules
from .worker_handle import ENDED, WorkerHandle

logger = logging.getLogger("uvicorn.error")

# A worker that has not acknowledged an order in this time has a blocked event loop.
_ACKNOWLEDGE_SECONDS = 0.3
# How long a worker gets to shut down, and give up its ports and locks, before its successor starts.
_SHUTDOWN_SECONDS = 3.0
_ABANDONED_SECONDS = 5.0
# A patch waits longer for its acknowledgement, because giving up loses the application's state.
_PATCH_ACKNOWLEDGE_SECONDS = 2.0
_SHUTTING_DOWN = "the application is still shutting down"
_BLOCKED = "the worker's loop is blocked"


class ReloadingPool(Admission):
    """The ASGI app of the main ractor: it relays requests to workers, and reloads them."""

    def __init__(
        self,
        settings: Settings,
        template: Template,
        coordinator: Coordinator,
        hang_up: Callable[[int], None],
        base_url: str,
    ) -> None:
        self._rules = rules = WatchRules(settings)
        super().__init__(
            self._dispatch, reloader_internals.watched_file_states(), rules.roots, settings.refresh
        )
        self._settings = settings
        self._coordinator = coordinator
        self._hang_up = hang_up
        self._base_url = base_url
        self._docs_path: str | None = None
        set_debug_token(settings.debug_token)
        reloader_internals.warn_if_untested(logger)
        self._launcher = Launcher(
            settings,
            template,
            list(rules.roots.folders),
            coordinator.port,
            self._on_event,
            self._has_new_code,
        )
        # One for each of --workers. None until it is started, and after it has ended.
        self._serving: list[WorkerHandle | None] = [None] * settings.workers
        self._leaving: dict[WorkerHandle, asyncio.Task[None]] = {}
        self._request_limits: dict[WorkerHandle, int] = {}
        self._to_replace: set[WorkerHandle] = set()
        self._history: deque[ReloadRecord] = deque(maxlen=10)
        # The paths that workers have read, by the position of the latest checkpoint at the time.
        self._read_at: dict[int, set[str]] = {}
        self._is_closing = False
        self._app_watcher = AppWatcher(self, self._reload_for_the_app)
        # The modules whose changes the application has handled. The next reload includes them.
        self._handled_modules: set[str] = set()
        # Whether a worker has started another Python process since we last listed the project.
        self._has_new_python_child = False
        # The Python files that no worker has read, but that such a process may have.
        self._run_by_children: set[str] = set()

    async def _dispatch(self, scope: Scope, receive: Receive, send: Send) -> None:
        serving = filter(None, self._serving)
        worker = min(serving, key=lambda it: (len(it.relays), it.requests))
        if worker.requests + 1 == self._request_limits.get(worker):
            logger.info("Replacing a worker that has reached --limit-max-requests.")
            self._to_replace.add(worker)
            self.hold_for_repair()
        if not await worker.serve(scope, receive, send):
            await self(scope, receive, send)
        elif worker.has_answered:
            self._launcher.note_answer()

    async def _repair(self) -> Failure | None:
        failure = self.failure
        for slot, worker in enumerate(self._serving):
            if worker is not None and worker in self._to_replace:
                self._retire(slot, is_reload=False)
                failure = (await self._start(slot, is_reload=False)).failure or failure
        self._to_replace.intersection_update(self._serving)
        return failure

    def _changed(self) -> set[str]:
        new = [it for it in self._rules.new_named_files() if not self.states.knows(it)]
        self.states.add(reloader_internals.FileSeen(path, None, None) for path in new)
        if not (changed := super()._changed()):
            return changed
        # A worker reports a write before it makes it, but that report may still be unread.
        for worker in [*filter(None, self._serving), *self._leaving]:
            worker.read_now()
        is_certain = all(
            self.states.knows(it) and not self.states.has_listing(it) for it in changed
        )
        return changed if is_certain else super()._changed()

    def _watch_all_python_files(self) -> None:
        """Watch every Python file, as uvicorn does, once the app runs Python in another process.

        This waits for the end of a load, whose commands may be generating some of those files.
        """
        if self._has_new_python_child and all(it and it.is_ready for it in self._serving):
            self._has_new_python_child = False
            unknown = [it for it in self._rules.python_files() if not self.states.had_content(it)]
            self._note_observations(list(map(reloader_internals.see_file, unknown)))
            self._run_by_children.update(unknown)

    def _matters(self, path: str) -> bool:
        return self._rules.matters(path)

    async def _is_handled_by_the_app(self, changed: set[str]) -> bool:
        if any(map(self._rules.needs_new_process, changed)):
            return False
        if is_handled := await self._app_watcher.offer(changed):
            self._handled_modules.update(it for it in changed if it.endswith(".py"))
        return is_handled

    def _reload_for_the_app(self, path: str) -> None:
        """Start cold for a file that only the app watches: any of the import may depend on it."""
        self.demand_reload(
            f"{self.roots.shorten(path)} has changed, and the application watches it"
        )

    def _has_new_code(self) -> bool:
        """Whether code has changed, so that a slow load should be given up.

        Data files do not count, because the load's own build step may be writing them.
        """
        unread = [it for it in self._saved if not self.states.knows(it.path)]
        is_saved_again = any(reloader_internals.signature(it.path) != it.signature for it in unread)
        return is_saved_again or any(map(self._is_like_code, self._changed()))

    def _is_like_code(self, path: str) -> bool:
        return super()._is_like_code(path) or self._rules.needs_new_process(path)

    def watched_folders(self) -> set[str]:
        return set(filter(self.roots.has_folder, self.states.folders()))

    def _follow_installation(self) -> None:
        """Find the project's folders again after an installation, as `pip install -e` adds one."""
        if self._launcher.has_new_libraries():
            extend_path_from_pth_files()
            self._rules.close()
            self._rules = WatchRules(self._settings)
            self.roots = self._rules.roots
            self._launcher.folders = list(self.roots.folders)
            self.states.add(map(reloader_internals.see_file, self._rules.named_files()))

    def _forget_what_no_checkpoint_read(self) -> None:
        """Stop watching the files that were read only after the latest checkpoint.

        Call it when the last worker has left. Its successor reads those files again, perhaps after
        it has generated them, so their old observations would cause a second reload.
        """
        position = self._launcher.latest_position
        later = [self._read_at.pop(it) for it in list(self._read_at) if it >= position]
        paths = {
            path
            for path in set().union(*later)
            if not any(path in it for it in self._read_at.values())
            and not self._rules.needs_new_process(path)
        }
        self.states.forget(paths)
        self.states.forget_writes()

    async def _load(self) -> Failure | None:
        self.states.add(map(reloader_internals.see_file, self._rules.named_files()))
        starts = (self._start(slot, is_reload=False) for slot in range(len(self._serving)))
        return _most_severe(await asyncio.gather(*starts)).failure

    async def _renew(self, changed: set[str], demand: str | None) -> ReloadOutcome:
        with contextlib.suppress(OSError):  # the folder may have been removed and made again
            os.chdir(self.roots.folders[0])
        self._follow_installation()
        changed, self._handled_modules = changed | self._handled_modules, set()
        self._launcher.forgotten |= changed
        if named := [path for path in changed if self._rules.needs_new_process(path)]:
            self.states.add(map(reloader_internals.see_file, named))
            demand = demand or f"{self.roots.shorten(min(named))} is named on the command line"
        if demand:
            self._launcher.drop_checkpoints()
        slots = range(len(self._serving))
        return _most_severe(
            await asyncio.gather(*(self._renew_one(it, changed, demand) for it in slots))
        )

    async def _renew_one(self, slot: int, changed: set[str], demand: str | None) -> ReloadOutcome:
        """Reload one worker: patch it with --keep-state, and otherwise unload or replace it."""
        worker = self._serving[slot]
        if worker is None or demand or not self._settings.keep_state:
            return await self._unload_or_replace(slot, changed, demand)
        if changed & self._run_by_children:
            outcome = await self._unload_or_replace(slot, changed, None)
            return outcome.with_state_lost("a process that the application started may run it")
        self._streams.end_event_streams()
        answer: protocol.Event = protocol.DECLINED, _BLOCKED
        order = protocol.PATCH, changed, bool(changed & worker.read_by_ractors)
        if await worker.order(*order, patience=_PATCH_ACKNOWLEDGE_SECONDS):
            answer = await self._launcher.await_load(worker)
        if answer[0] == protocol.LOADED:
            worker.generation = self.generation + 1
            return ReloadOutcome("patched", None, answer[1])
        if answer[1] is _BLOCKED:  # it could still carry out the patch later
            self._retire(slot)
        return (await self._unload_or_replace(slot, changed, None)).with_state_lost(answer[1])

    async def _unload_or_replace(
        self, slot: int, changed: set[str], demand: str | None
    ) -> ReloadOutcome:
        self._streams.end_all()
        worker, candidate, why_not = self._serving[slot], None, None
        if worker is not None and worker.can_unload and not demand:
            if not self._settings.keep_state:
                candidate = await self._launcher.find()
            answer = await self._unload(worker, changed, candidate.kept if candidate else None)
            if answer[0] == protocol.LOADED:
                if candidate is not None:
                    candidate.worker.kill()
                worker.generation = self.generation + 1
                return ReloadOutcome("unloaded", None, answer[1])
            why_not = answer[1]
        self._retire(slot)
        # The successor catches up with the files while the old worker shuts down.
        candidate = candidate or await self._launcher.find(demand)
        has_made_way = worker is None or await is_set_within(worker.made_way, _SHUTDOWN_SECONDS)
        outcome = await self._start(slot, is_reload=True, candidate=candidate)
        if why_not is not None:
            description = f"{outcome.how}. The old worker could not unload, because {why_not}"
            return outcome._replace(reason=why_not, description=description)
        if not has_made_way:
            description = (
                f"{outcome.how}. The reload waited, but {_SHUTTING_DOWN} in the old worker"
            )
            return outcome._replace(description=description)
        return outcome

    async def _unload(
        self, worker: WorkerHandle, changed: set[str], kept_in_checkpoint: int | None
    ) -> protocol.Event:
        order = protocol.UNLOAD, changed, kept_in_checkpoint
        if not await worker.order(*order, patience=_ACKNOWLEDGE_SECONDS):
            return protocol.DECLINED, _BLOCKED
        try:
            answer = await asyncio.wait_for(worker.answer(), _SHUTDOWN_SECONDS)
        except TimeoutError:
            worker.made_way.set()
            return protocol.DECLINED, _SHUTTING_DOWN
        if answer[0] == protocol.SHUT_DOWN:
            return await self._launcher.await_load(worker)
        return answer

    async def _start(
        self, slot: int, is_reload: bool, candidate: Candidate | None = None
    ) -> ReloadOutcome:
        candidate = candidate or await self._launcher.find()
        generation, assign = self.generation + is_reload, functools.partial(self._assign_slot, slot)
        outcome = await self._launcher.start(candidate, generation, is_reload, assign)
        self._watch_all_python_files()
        return outcome

    def _assign_slot(self, slot: int, worker: WorkerHandle) -> None:
        """Put a worker that is about to load in a slot, and retire the one that was there."""
        self._retire(slot)
        if not any(self._serving):
            self._forget_what_no_checkpoint_read()
        self._serving[slot] = worker
        if limit := self._settings.draw_request_limit():
            self._request_limits[worker] = limit

    def _on_event(self, worker: WorkerHandle, event: protocol.Event) -> None:
        kind = event[0]
        if kind == ENDED:
            self._on_worker_exit(worker, event[1])
        elif kind == protocol.OBSERVATIONS:
            written = [it for it in event[1] if type(it) is reloader_internals.WrittenByApp]
            self._note_observations(event[1] if worker in self._serving else written)
            self._launcher.forgotten.update(it.path for it in written if it.path.endswith(".py"))
            for each in written:  # such as a log that the import has opened
                self._refresher.files.note(each, "")
        elif kind == protocol.PAGE_FILE:
            self._refresher.files.note(event[1], event[2])
        elif kind == protocol.DOCS and event[1] != self._docs_path:
            self._docs_path = event[1]
            logger.info("API documentation at %s%s", self._base_url, self._docs_path)
        elif kind == protocol.READ_BY_A_RACTOR and event[1] in self.roots:
            worker.read_by_ractors.add(event[1])
            if worker in self._serving:
                self._note_observations([reloader_internals.FileSeen(event[1], event[2], None)])
        elif kind == protocol.CHECKPOINT:
            self._launcher.note_checkpoint(worker, event[1])
        elif kind == protocol.HANG_UP:
            # The response may have come in the same batch, and its relay is to run first.
            asyncio.get_running_loop().call_soon(self._hang_up, event[1])
        elif kind == protocol.STARTED_A_COMMAND:
            self._loops.has_commands = True
        elif kind == protocol.STARTED_PYTHON:
            self._has_new_python_child = True
            self._watch_all_python_files()
        elif kind == protocol.WATCHES and worker in self._serving:
            self._app_watcher.follow(worker, event[1])
        elif kind == protocol.HAS_KEPT:
            self._launcher.enable_unloading()
        elif kind == protocol.RELOAD_WANTED and worker in self._serving:
            self.demand_reload("reload() was called")
        elif kind == protocol.SIGNALLED and worker.requests and not self._is_closing:
            # A worker is replaced only if it has had a request. Otherwise an app that signals
            # itself as it starts would be restarted for ever.
            logger.info("Replacing a worker that got a signal to stop.")
            self._to_replace.add(worker)
            self.hold_for_repair()

    def _note_observations(self, observations: Sequence[reloader_internals.Observation]) -> None:
        self.states.add(observations)
        paths = self._read_at.setdefault(self._launcher.latest_position, set())
        paths.update(it.path for it in observations)
        self._run_by_children.difference_update(it.path for it in observations)

    def _on_worker_exit(self, worker: WorkerHandle, how: str) -> None:
        self._request_limits.pop(worker, None)
        if worker.pid is not None:
            self._coordinator.forget(worker.pid)
        if worker not in self._serving or self._is_closing:
            return
        if worker.is_ready:
            logger.error("A worker ended unexpectedly: %s", how)
            if worker.is_suspect:
                self._launcher.note_crash(worker)
            self._to_replace.add(worker)
            self.hold_for_repair()

    def _retire(self, slot: int, is_reload: bool = True) -> None:
        """Take a slot's worker out of service, and have it stop in the background."""
        worker, self._serving[slot] = self._serving[slot], None
        if worker is not None:
            task = self._leaving[worker] = asyncio.create_task(
                self._stop_when_drained(worker, is_reload)
            )
            task.add_done_callback(lambda _: self._leaving.pop(worker))

    async def _stop_when_drained(self, worker: WorkerHandle, is_reload: bool) -> None:
        """Tell a retired worker to stop, and wait until it has ended.

        A worker leaves when its requests are done, however long they take. It is killed only if its
        loop is blocked, no client waits for it, and nobody is debugging it.
        """
        hears = functools.partial(
            worker.order, protocol.STOP, is_reload, patience=_ACKNOWLEDGE_SECONDS
        )
        if not (has_heard := await hears()):
            worker.made_way.set()
        while not await is_set_within(worker.ended, _ABANDONED_SECONDS):
            had_heard, has_heard = has_heard, await hears()
            if has_heard or any(relay.has_client for relay in worker.relays.values()):
                continue
            if had_heard:  # what blocks it may be the lifespan's shutdown
                await is_set_within(worker.ended, self._settings.shutdown_seconds)
            elif not await worker.is_in_debugger():
                worker.kill()

    def _note_reload(self, files: list[str], outcome: ReloadOutcome, seconds: float) -> None:
        super()._note_reload(files, outcome, seconds)
        way, reason = outcome.way, outcome.reason
        if outcome.failure is not None:
            way, reason = "failed", outcome.failure.title
        record = ReloadRecord(time.time(), tuple(files), way, seconds, reason)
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

    async def signal_workers(self, number: int) -> None:
        """Pass on the signal that is stopping the server, for the application's own handlers."""
        workers = [*filter(None, self._serving), *self._leaving]
        await asyncio.gather(*(worker.send_signal(number) for worker in workers))

    async def stop(self) -> None:
        """Have the workers shut down. Those whose loops are blocked cannot, and are killed."""
        self._is_closing = True
        self._app_watcher.close()
        if self._reloading is not None:
            self._reloading.cancel()

        async def stop(worker: WorkerHandle) -> None:
            try:
                if await worker.order(protocol.STOP, False, patience=_ACKNOWLEDGE_SECONDS):
                    await worker.ended.wait()
            finally:
                worker.kill()

        try:
            await asyncio.gather(*map(stop, [*filter(None, self._serving), *self._leaving]))
        finally:
            self._launcher.close()
            self._rules.close()
            self.states.close()


def _most_severe(outcomes: list[ReloadOutcome]) -> ReloadOutcome:
    failure = next(filter(None, (outcome.failure for outcome in outcomes)), None)
    return max(outcomes, key=lambda it: it.severity)._replace(failure=failure)

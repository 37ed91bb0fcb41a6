"""Which workers there are: starting them, and at a reload patching, unloading or replacing each."""

import asyncio
import contextlib
import dataclasses
import functools
import logging
import os
from collections.abc import Callable

from starlette.types import Receive, Scope, Send

from ractor_core import Template

from .._app.file_watch import Watched
from .._barrier import Coordinator
from .._checkpoints.messages import CheckpointInfo
from .._config.settings import Settings
from .._libraries import reloader_internals
from .._locks import WorkerReport
from .._reloading.ending_streams import EndStreamsMiddleware
from .._reloading.failure import Failure
from .._reloading.gate import Gate
from .._reloading.outcome import ReloadOutcome
from .._system.tasks import start_task
from .._system.waiting import is_set_within
from . import messages
from .app_watcher import AppWatcher
from .launcher import Candidate, Launcher
from .messages import Answer, Declined, Ended, Loaded, News, Notice
from .watched_files import WatchedFiles
from .worker_handle import Stage, WorkerHandle

logger = logging.getLogger("uvicorn.error")

# How long a worker gets to shut down, and give up its ports and locks, before its successor starts.
_SHUTDOWN_SECONDS = 3.0
# A patch waits longer for its acknowledgement, because giving up loses the application's state.
_PATCH_ACKNOWLEDGE_SECONDS = 2.0
_SHUTTING_DOWN = "the application is still shutting down"
_BLOCKED = Declined("the worker's loop is blocked")


class ReloadingPool:
    """The workers of the server with --reload. It is the `Loader` behind its `gate`.

    Until `stop`, the pool changes its workers only when the gate calls `start` or `reload`.
    Whatever else happens to a worker only makes the pool ask the gate for one of those calls.
    """

    def __init__(
        self,
        settings: Settings,
        template: Template,
        coordinator: Coordinator,
        hang_up: Callable[[int], None],
        base_url: str,
    ) -> None:
        self._settings, self._coordinator, self._base_url = settings, coordinator, base_url
        self.files = WatchedFiles(settings, self._read_reports)
        self.gate = Gate(self.files.changes, settings.refresh)
        self.streams = EndStreamsMiddleware(self._dispatch)
        handle = functools.partial(WorkerHandle, on_news=self._on_news, hang_up=hang_up)
        self._launcher = Launcher(settings, template, self.files, coordinator.port, handle)
        self._app_watcher = AppWatcher(self.gate, self.files.rules.roots)
        # One for each of --workers. None until it is started, and while it is being replaced.
        self._slots: list[WorkerHandle | None] = [None] * settings.workers
        self._retired: list[WorkerHandle] = []
        # The modules whose changes the application has handled. The next reload includes them.
        self._handled_modules: set[str] = set()
        self._has_new_python_child = False
        self._docs_path: str | None = None

    @property
    def _workers(self) -> list[WorkerHandle]:
        return [*filter(None, self._slots), *self._retired]

    async def _dispatch(self, scope: Scope, receive: Receive, send: Send) -> None:
        worker = min(filter(None, self._slots), key=lambda it: (len(it.relays), it.requests))
        if worker.requests + 1 == worker.request_limit:
            logger.info("Replacing a worker that has reached --limit-max-requests.")
            self._ask_for_successor(worker)
        if not await worker.serve(scope, receive, send):
            await self.gate(scope, receive, send)

    # What the gate calls

    async def start(self) -> Failure | None:
        slots = [n for n, it in enumerate(self._slots) if it is None or it.needs_replacement]
        for slot in slots:
            self._retire(slot, is_reload=False)
        outcomes = await asyncio.gather(*(self._start(it, is_reload=False) for it in slots))
        return _first_failure(outcomes)

    async def offer(self, changed: set[str]) -> bool:
        if any(map(self.files.rules.needs_new_process, changed)):
            return False
        if is_handled := await self._app_watcher.offer(changed):
            self._handled_modules.update(it for it in changed if it.endswith(".py"))
        return is_handled

    async def reload(self, changed: set[str], demand: str | None) -> ReloadOutcome:
        with contextlib.suppress(OSError):  # the folder may have been removed and made again
            os.chdir(self.files.rules.roots.folders[0])
        if self._launcher.has_new_libraries():
            self.files.find_the_project_again()
        changed, self._handled_modules = changed | self._handled_modules, set()
        why_cold = self.files.note_reload(changed)
        if demand := demand or why_cold:
            self._launcher.start_cold_next()
        slots = range(len(self._slots))
        outcomes = await asyncio.gather(*(self._reload_one(it, changed, demand) for it in slots))
        return max(outcomes, key=lambda it: it.severity)._replace(failure=_first_failure(outcomes))

    async def _reload_one(self, slot: int, changed: set[str], demand: str | None) -> ReloadOutcome:
        """Reload one worker: patch it with --keep-state, and otherwise unload or replace it."""
        worker = self._slots[slot]
        if worker is None or demand or not self._settings.keep_state:
            return await self._unload_or_replace(slot, changed, demand)
        answer = await self._patch(worker, changed)
        if isinstance(answer, Loaded):
            worker.generation = self.gate.generation + 1
            return ReloadOutcome("patched", None, answer.failure)
        if answer is _BLOCKED:  # it could still carry out the patch later
            self._retire(slot)
        outcome = await self._unload_or_replace(slot, changed, None)
        return outcome.with_state_lost(str(_reason_in(answer)))

    async def _patch(self, worker: WorkerHandle, changed: set[str]) -> Answer:
        if changed & self.files.run_by_children:
            return Declined("a process that the application started may run it")
        self.streams.end_event_streams()
        order = messages.Patch(changed, bool(changed & worker.read_by_ractors))
        if not await worker.hears(order, _PATCH_ACKNOWLEDGE_SECONDS):
            return _BLOCKED
        return await self._launcher.await_load(worker)

    async def _unload_or_replace(
        self, slot: int, changed: set[str], demand: str | None
    ) -> ReloadOutcome:
        self.streams.end_all()
        worker, candidate, why_not = self._slots[slot], None, None
        if worker is not None and worker.can_unload and not demand:
            # With `keep` alone, a worker unloads only if its successor would lack a kept object.
            if not self._settings.keep_state:
                candidate = await self._launcher.choose()
            order = messages.Unload(changed, candidate.kept if candidate else None)
            if isinstance(answer := await self._unload(worker, order), Loaded):
                if candidate is not None:
                    candidate.worker.kill()
                worker.generation = self.gate.generation + 1
                return ReloadOutcome("unloaded", None, answer.failure)
            why_not = _reason_in(answer)
        self._retire(slot)
        # The successor catches up with the files while the old worker shuts down.
        candidate = candidate or await self._launcher.choose(demand)
        has_made_way = worker is None or await is_set_within(worker.made_way, _SHUTDOWN_SECONDS)
        outcome = await self._start(slot, is_reload=True, candidate=candidate)
        if why_not is not None:
            remark = f"The old worker could not unload, because {why_not}"
            return outcome.with_remark(remark, why_not)
        if not has_made_way:
            return outcome.with_remark(f"The reload waited, but {_SHUTTING_DOWN} in the old worker")
        return outcome

    async def _unload(self, worker: WorkerHandle, order: messages.Unload) -> Answer:
        if not await worker.hears(order):
            return _BLOCKED
        try:
            answer = await asyncio.wait_for(worker.answer(), _SHUTDOWN_SECONDS)
        except TimeoutError:
            worker.made_way.set()
            return Declined(_SHUTTING_DOWN)
        if isinstance(answer, messages.ShutDown):
            return await self._launcher.await_load(worker)
        return answer

    async def _start(
        self, slot: int, is_reload: bool, candidate: Candidate | None = None
    ) -> ReloadOutcome:
        def take_slot(worker: WorkerHandle) -> None:
            self._retire(slot)  # an earlier attempt
            if not any(self._slots):
                self.files.forget_what_was_read_after(self._launcher.latest_position)
            self._slots[slot] = worker
            worker.generation = self.gate.generation + is_reload
            worker.request_limit = self._settings.draw_request_limit()

        candidate = candidate or await self._launcher.choose()
        outcome = await self._launcher.start(candidate, is_reload, take_slot)
        self._follow_python_children()
        return outcome

    def _retire(self, slot: int, is_reload: bool = True) -> None:
        """Take a slot's worker out of service, and have it stop in the background."""
        worker, self._slots[slot] = self._slots[slot], None
        if worker is not None and worker.stage is not Stage.ENDED:
            self._retired.append(worker)
            start_task(worker.stop_when_drained(is_reload, self._settings.shutdown_seconds))

    # What the workers say

    def _read_reports(self) -> None:
        for worker in self._workers:
            worker.read_now()

    def _on_news(self, worker: WorkerHandle, news: News) -> None:
        is_current, position = worker in self._slots, self._launcher.latest_position
        match news:
            case Ended():
                self._on_end(worker, news)
            case messages.Observed(observations):
                written = [it for it in observations if type(it) is reloader_internals.WrittenByApp]
                self.files.note(observations if is_current else written, position)
                self.files.ever_changed |= {it.path for it in written if it.path.endswith(".py")}
                for each in written:  # such as a log that the import has opened
                    self.gate.refresher.files.note(each, "")
            case messages.ReadByRactor(seen) if is_current and seen.path in self.files.rules.roots:
                worker.read_by_ractors.add(seen.path)
                self.files.note([seen], position)
            case messages.PageFile(observation, url):
                self.gate.refresher.files.note(observation, url)
            case messages.Docs(path) if path != self._docs_path:
                self._docs_path = path
                logger.info("API documentation at %s%s", self._base_url, path)
            case CheckpointInfo():
                self._launcher.note_checkpoint(worker, news)
            case Watched() if is_current:
                self._app_watcher.follow(worker, news)
            case Notice.STARTED_A_COMMAND:
                self.files.changes.echoes.has_commands = True
            case Notice.STARTED_PYTHON:
                self._has_new_python_child = True
                self._follow_python_children()
            case Notice.USES_KEEP:
                self._launcher.enable_unloading()
            case Notice.RELOAD_WANTED if is_current:
                self.gate.demand_reload("reload() was called")
            # An app that signals itself as it starts, before any request, would restart for ever.
            case Notice.SIGNALLED if worker.stage is not Stage.LEAVING and worker.requests:
                logger.info("Replacing a worker that got a signal to stop.")
                self._ask_for_successor(worker)

    def _on_end(self, worker: WorkerHandle, ending: Ended) -> None:
        if worker.pid is not None:
            self._coordinator.forget(worker.pid)
        if worker in self._retired:
            self._retired.remove(worker)
        elif worker.stage is Stage.SERVING:  # The launcher deals with one that ends as it loads.
            logger.error("A worker ended unexpectedly: %s", ending.how)
            if worker.may_blame_a_fork(ending):
                self._launcher.rule_out_checkpoint(worker)
            self._ask_for_successor(worker)

    def _ask_for_successor(self, worker: WorkerHandle) -> None:
        worker.needs_replacement = True
        self.gate.demand_start()

    def _follow_python_children(self) -> None:
        # This waits for the end of a load, whose commands may be generating some Python files.
        is_serving = all(it and it.stage is Stage.SERVING for it in self._slots)
        if self._has_new_python_child and is_serving:
            self._has_new_python_child = False
            self.files.watch_all_python_files(self._launcher.latest_position)

    # What the server calls

    async def reports(self) -> list[WorkerReport]:
        workers = self._workers
        reports = await asyncio.gather(*(worker.report() for worker in workers))
        return [
            dataclasses.replace(
                report,
                generation=worker.generation,
                state="serving" if worker in self._slots else "draining",
                reloads=tuple(self.gate.history),
            )
            for worker, report in zip(workers, reports, strict=True)
            if report is not None
        ]

    async def signal_workers(self, number: int) -> None:
        """Pass on the signal that is stopping the server, for the application's own handlers."""
        await asyncio.gather(*(worker.send_signal(number) for worker in self._workers))

    async def stop(self) -> None:
        """Have the workers shut down. Those whose loops are blocked cannot, and are killed."""

        async def stop(worker: WorkerHandle) -> None:
            try:
                if await worker.hears(messages.Stop(is_reload=False)):
                    await worker.ended.wait()
            finally:
                worker.kill()

        self.gate.close()
        self._app_watcher.close()
        try:
            await asyncio.gather(*map(stop, self._workers))
        finally:
            self._launcher.close()
            self.files.close()


def _first_failure(outcomes: list[ReloadOutcome]) -> Failure | None:
    return next(filter(None, (outcome.failure for outcome in outcomes)), None)


def _reason_in(answer: Answer) -> str | None:
    """Return why a worker has not patched or unloaded."""
    if isinstance(answer, Declined):
        return answer.reason
    return answer.how if isinstance(answer, Ended) else "code was saved while it loaded"

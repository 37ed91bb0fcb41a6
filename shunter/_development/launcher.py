"""Starting a worker from the latest checkpoint that can be brought up to date."""

import asyncio
import contextlib
import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass

from ractor_core import Port, Ractor, Template

from .._barrier import MessagePort
from .._checkpoints.messages import THE_END, CheckpointInfo, LoadOptions, LoadReport, Refusal
from .._checkpoints.obstacle import Obstacle
from .._config.settings import Settings
from .._reloading.admission import ReloadOutcome
from .._reloading.failure import Failure
from . import protocol
from .chain import Chain, Checkpoint
from .loading import report_to
from .log_line import LogLine
from .preparing import LibraryPreparer
from .worker import work
from .worker_handle import ENDED, WorkerHandle

logger = logging.getLogger("uvicorn.error")

_SLOW_LOAD_SECONDS = 2.0
_STUCK_LOAD_SECONDS = 10.0
# How often to check for a new save during a slow load. Each check takes a core from the import.
_LOOK_SECONDS = 0.5
# Spares are forked after this delay, so that the request that waited for the reload goes first.
_SPARE_AFTER_SECONDS = 0.1
_MOST_LOST_TEMPLATES = 2
_FILES_EDITED_LATELY = 2


@dataclass
class Candidate:
    """A worker that has caught up with the files, and waits for START."""

    worker: WorkerHandle
    # Why it is not from a later checkpoint.
    reason: str | None

    @property
    def kept(self) -> int:
        info = self.worker.checkpoint.info
        return info.kept if info else 0


class Launcher:
    """Owns the checkpoints and the spare forks, and starts workers from them."""

    def __init__(
        self,
        settings: Settings,
        template: Template,
        folders: list[str],
        barrier: MessagePort,
        on_event: Callable[[WorkerHandle, protocol.Event], None],
        has_changes: Callable[[], bool],
    ) -> None:
        # Whether new workers follow the imports closely enough to unload.
        self.can_unload = settings.keep_state
        # The paths that admission has ever stopped watching, which it does when one changes.
        # It watches every module that a checkpoint has read, so no other can have changed.
        self.forgotten: set[str] = set()
        self.folders = folders
        self._settings, self._barrier = settings, barrier
        self._on_event, self._has_changes = on_event, has_changes
        self._chain = Chain(template)
        self._leader: WorkerHandle | None = None
        self._spares: dict[Checkpoint, WorkerHandle] = {}
        # The position of the last checkpoint before the end that a reload has resumed from.
        self._last_resumed = 0
        self._preparing: asyncio.TimerHandle | None = None
        self._libraries = LibraryPreparer(self._chain, self._start_importing_libraries)
        self._log_line = LogLine(settings)
        self._edited: dict[str, int] = {}
        self._import_seconds = 0.0
        self._start_at_once: frozenset[str] = frozenset()
        self._last_clean_place: str | None = None
        # What ended the checkpoints of the last load that took them.
        self._obstacle: Obstacle | None = None
        self._distrusted: list[str] = []
        # Whether the next cold start will show if the checkpoint was to blame for the last crash.
        self._is_testing_cold_start = False

    @property
    def latest_position(self) -> int:
        return self._chain.latest_position

    def has_new_libraries(self) -> bool:
        return self._chain.changed_installation() is not None

    def drop_checkpoints(self) -> None:
        self._libraries.stop()
        self._chain.drop_after(0)

    def _start_afresh(self) -> None:
        self._libraries.stop()
        self._chain.start_afresh()

    def enable_unloading(self) -> None:
        self.can_unload = True
        self.drop_checkpoints()

    def note_checkpoint(self, worker: WorkerHandle, info: CheckpointInfo) -> None:
        if worker is self._leader:
            self._chain.add(info, self._edited)
        self._libraries.note_checkpoint(worker, info)

    def note_crash(self, worker: WorkerHandle) -> str | None:
        """Handle a worker that a signal killed before it answered a request.

        Its checkpoint may be at fault. Returns the reason to start cold, or None if the worker had
        started cold already.
        """
        was_testing_cold_start, self._is_testing_cold_start = self._is_testing_cold_start, False
        if (info := worker.checkpoint.info) is None:
            if was_testing_cold_start:
                self._distrusted.pop()
            return None
        self._is_testing_cold_start = True
        self._distrusted.append(info.place)
        self.drop_checkpoints()
        reason = f"a worker that had resumed {info.place} crashed"
        logger.warning("Starting cold because %s. No worker will resume there again.", reason)
        return reason

    def note_answer(self) -> None:
        self._is_testing_cold_start = False

    async def find(self, reason: str | None = None) -> Candidate:
        """Return a worker from the latest checkpoint that can catch up with the files."""
        if folder := self._chain.changed_installation():
            self._start_afresh()
            reason = f"a library has changed ({folder})"
        position = math.inf
        while True:
            checkpoint = self._chain.latest(position)
            is_at_the_end = checkpoint.info is not None and checkpoint.info.place == THE_END
            if not is_at_the_end and self._chain.take_branch_instead_of(checkpoint):
                checkpoint = self._chain.latest()
            worker = self._take(checkpoint)
            if checkpoint.info is not None:
                worker.tell(protocol.CATCH_UP, self.forgotten)
                if refusal := self._refusal(checkpoint, await self.await_load(worker)):
                    reason = refusal.reason
                    position = math.inf if self._chain.has_left(checkpoint) else refusal.position
                    continue
            if not is_at_the_end:
                self._last_resumed = checkpoint.position
            return Candidate(worker, reason)

    def _refusal(self, checkpoint: Checkpoint, answer: protocol.Event) -> Refusal | None:
        """Return the refusal in an answer, if any, and drop the checkpoints it rules out."""
        refusal: Refusal | None = answer[1]
        if answer[0] != protocol.CAUGHT_UP:
            refusal = Refusal(f"a checkpoint had ended ({answer[1]})", checkpoint.position - 1)
        if refusal is not None and not refusal.is_broken:
            # With several workers, another's search may have changed over to the branch meanwhile.
            if not self._chain.has_left(checkpoint):
                self._chain.drop_after(refusal.position)
            self._libraries.note_refusal(refusal)
            if refusal.edit is not None:
                path, line = refusal.edit
                others = [it for it in self._edited.items() if it[0] != path]
                self._edited = dict([*others, (path, line)][-_FILES_EDITED_LATELY:])
        return refusal

    async def start(
        self,
        candidate: Candidate,
        generation: int,
        is_reload: bool,
        on_worker: Callable[[WorkerHandle], None],
    ) -> ReloadOutcome:
        """Have a candidate load the app, falling back to earlier checkpoints if it cannot.

        `on_worker` is given each worker that begins to load. The last is the one that stays.
        """
        lost_templates, start_at_once = 0, self._start_at_once
        while True:
            worker, reason = candidate.worker, candidate.reason
            on_worker(worker)
            # The checkpoints that it leaves must continue the chain.
            leads = worker.checkpoint is self._chain.latest() and self._leader is None
            self._leader = worker if leads else self._leader
            options = self._options(leads)._replace(start_at_once=start_at_once)
            worker.start(protocol.Start(generation, is_reload, options, frozenset(self.forgotten)))
            try:
                answer = await self.await_load(worker)
            finally:
                self._leader = None if leads else self._leader
            if answer[0] == protocol.LOADED:
                outcome = self._outcome(worker, reason, answer[1], answer[2] if is_reload else None)
                if answer[1] is None:
                    self._start_at_once |= start_at_once
                if leads:
                    self._learn_from(answer[2], has_failed=answer[1] is not None)
                self._prepare_spares_soon(worker)
                return outcome
            if answer[0] == protocol.CAUGHT_UP:
                refusal = self._refusal(worker.checkpoint, answer)
                assert refusal is not None
                reason, start_at_once = refusal.reason, start_at_once | refusal.start_at_once
            elif answer[0] == protocol.USES_KEEP:
                self.enable_unloading()
                reason = "the application has begun to use keep()"
            elif answer[0] == ENDED and worker.pid is None:
                if (lost_templates := lost_templates + 1) > _MOST_LOST_TEMPLATES:
                    return self._outcome(worker, reason, Failure("No worker starts", answer[1]))
                self._start_afresh()
                reason = "the process from which workers are forked had ended"
            elif answer[0] == protocol.DECLINED:
                reason = answer[1]
            elif not (worker.has_crashed and (reason := self.note_crash(worker))):
                failure = Failure("The worker ended as it loaded", answer[1])
                return self._outcome(worker, candidate.reason, failure)
            candidate = await self.find(reason)

    def _options(self, leads: bool) -> LoadOptions:
        return LoadOptions(
            leads, self._edited, frozenset(self._distrusted), self._last_clean_place,
            self._import_seconds, self._start_at_once, self._libraries.names,
        )  # fmt: skip

    def _learn_from(self, report: LoadReport, has_failed: bool) -> None:
        self._obstacle = report.obstacle
        if report.obstacle:
            self._last_clean_place = report.last_clean_place
        self._start_at_once |= report.stalled
        if not has_failed:
            self._import_seconds = report.total_seconds
        if self._settings.libraries_first and report.libraries is not None:
            self._libraries.learn(report.libraries, report.library_seconds)

    def _start_importing_libraries(self) -> WorkerHandle:
        worker = self._fork(self._chain.latest(0), None)
        options = self._options(leads=True)._replace(ends_after_libraries=True)
        worker.start(protocol.Start(0, False, options, frozenset()))
        return worker

    def _outcome(
        self,
        worker: WorkerHandle,
        reason: str | None,
        failure: Failure | None,
        report: LoadReport | None = None,
    ) -> ReloadOutcome:
        info = worker.checkpoint.info
        if self._obstacle and report and not (reason or report.obstacle or failure):
            # The last obstacle, such as making a folder or a key, has not come up again. So the log
            # needs no advice.
            reason, report = f"last time {self._obstacle}. The next reload will be faster", None
        description = self._log_line.describe(info, reason, None if failure else report)
        return ReloadOutcome(
            "replaced", reason or (description if info else None), failure, description
        )

    async def await_load(self, worker: WorkerHandle) -> protocol.Event:
        """Wait for the answer to a load. Kill a slow load if code is saved meanwhile."""
        seconds, warn_at = _SLOW_LOAD_SECONDS, time.monotonic() + _STUCK_LOAD_SECONDS
        while True:
            with contextlib.suppress(TimeoutError):
                return await asyncio.wait_for(worker.answer(), seconds)
            seconds = _LOOK_SECONDS
            if time.monotonic() > warn_at:
                warn_at = math.inf
                path = self._settings.debug_path
                logger.warning("The application is still loading; %s shows where.", path)
            if self._has_changes():
                if await worker.is_in_debugger():
                    return protocol.DECLINED, "the worker is stopped in a debugger"
                worker.kill()

    def _take(self, checkpoint: Checkpoint, serving: int | None = None) -> WorkerHandle:
        """Return the spare fork of a checkpoint, or a new fork if it has none."""
        spare = self._spares.pop(checkpoint, None)
        return spare if spare and not spare.ended.is_set() else self._fork(checkpoint, serving)

    def _fork(self, checkpoint: Checkpoint, serving: int | None) -> WorkerHandle:
        def start(port: Port) -> Ractor:
            if checkpoint.info is not None:
                return Ractor(report_to, port, serving, name="worker", template=checkpoint.template)
            arguments = self._settings, self.folders, port, self._barrier, self.can_unload
            return Ractor(work, *arguments, name="worker", template=checkpoint.template)

        return WorkerHandle(checkpoint, start, self._on_event)

    def _prepare_spares_soon(self, serving: WorkerHandle) -> None:
        if self._preparing is not None:
            self._preparing.cancel()
        loop = asyncio.get_running_loop()
        self._preparing = loop.call_later(_SPARE_AFTER_SECONDS, self._prepare_spares, serving)

    def _prepare_spares(self, serving: WorkerHandle) -> None:
        """Have a fork ready for an edit to a body, for another edit like the last, and for
        any edit to the project if the libraries came first."""
        self._chain.close_dropped()
        if self._leader is not None or self._settings.keep_state:
            return
        wanted: dict[Checkpoint, int | None] = {self._chain.latest(self._last_resumed): None}
        wanted |= dict.fromkeys(
            [*self._chain.after_the_libraries(), self._chain.latest()], serving.pid
        )
        spares = {it: self._take(it, pid) for it, pid in wanted.items() if it.info}
        self._kill_spares()
        self._spares = spares

    def _kill_spares(self) -> None:
        while self._spares:
            self._spares.popitem()[1].kill()

    def close(self) -> None:
        if self._preparing is not None:
            self._preparing.cancel()
        self._kill_spares()
        self._libraries.stop()
        self._chain.close()

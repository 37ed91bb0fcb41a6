"""Starting a worker from the latest checkpoint that can be brought up to date."""

import asyncio
import contextlib
import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass

from ractor_core import Port, Ractor, Template

from .._barrier import Mailbox
from .._checkpoints.obstacle import Obstacle
from .._checkpoints.resuming import THE_END, Account, Refusal, Taken, Wishes
from .._config.settings import Settings
from .._reloading.admission import Outcome
from .._reloading.failure import Failure
from . import log_line, protocol
from .chain import Chain, Checkpoint
from .loading import report_to
from .worker import work
from .worker_handle import ENDED, WorkerHandle

logger = logging.getLogger("uvicorn.error")

_SLOW_LOAD_SECONDS = 2.0
_STUCK_LOAD_SECONDS = 10.0
# Comparing the files takes a core from the import.
_LOOK_SECONDS = 0.5
# The request that has waited for a reload comes first.
_SPARE_AFTER_SECONDS = 0.1
_MOST_LOST_TEMPLATES = 2


@dataclass
class Candidate:
    """A worker that has caught up with the files, and waits for START."""

    worker: WorkerHandle
    # Why it is not from a later checkpoint.
    reason: str | None

    @property
    def kept(self) -> int:
        taken = self.worker.checkpoint.taken
        return taken.kept if taken else 0


class Launcher:
    def __init__(
        self,
        settings: Settings,
        template: Template,
        folders: list[str],
        barrier: Mailbox,
        on_news: Callable[[WorkerHandle, protocol.Event], None],
        has_changes: Callable[[], bool],
    ) -> None:
        # Whether new workers follow the imports closely enough to unload.
        self.can_unload = settings.keep_state
        # The paths that admission has stopped watching at any time, as it does when one changes.
        # It watches every module that a checkpoint has read, so no other can have changed.
        self.forgotten: set[str] = set()
        self.folders = folders
        self._settings, self._barrier = settings, barrier
        self._on_news, self._has_changes = on_news, has_changes
        self._chain = Chain(template)
        self._leader: WorkerHandle | None = None
        self._spare: WorkerHandle | None = None
        self._preparing: asyncio.TimerHandle | None = None
        self._edited: dict[str, None] = {}
        self._last_chance: str | None = None
        # What ended the checkpoints of the last load that took them.
        self._obstacle: Obstacle | None = None
        self._distrusted: list[str] = []
        # Whether a cold start is about to show if the last checkpoint to be distrusted was guilty.
        self._is_on_trial = False

    @property
    def latest_position(self) -> int:
        return self._chain.latest().position

    def has_new_libraries(self) -> bool:
        return self._chain.changed_installation() is not None

    def drop_checkpoints(self) -> None:
        self._chain.drop_after(0)

    def enable_unloading(self) -> None:
        self.can_unload = True
        self.drop_checkpoints()

    def note_checkpoint(self, worker: WorkerHandle, taken: Taken) -> None:
        if worker is self._leader:
            self._chain.add(taken, self._wishes(True).edited_lately)

    def note_crash(self, worker: WorkerHandle) -> str | None:
        """A signal has ended it before it answered a request. Return why to start cold, if to."""
        was_on_trial, self._is_on_trial = self._is_on_trial, False
        if (taken := worker.checkpoint.taken) is None:
            if was_on_trial:
                self._distrusted.pop()
            return None
        self._is_on_trial = True
        self._distrusted.append(taken.place)
        self.drop_checkpoints()
        reason = f"a worker that had resumed {taken.place} crashed"
        logger.warning("Starting cold, and resuming from there no more: %s.", reason)
        return reason

    def note_answer(self) -> None:
        self._is_on_trial = False

    async def find(self, changed: set[str], reason: str | None = None) -> Candidate:
        if folder := self._chain.changed_installation():
            self._chain.start_afresh()
            reason = f"a library has changed ({folder})"
        position = math.inf
        while True:
            checkpoint = self._chain.latest(position)
            worker = self._take(checkpoint)
            if checkpoint.taken is not None:
                worker.tell(protocol.CATCH_UP, self.forgotten)
                if refusal := self._refusal(checkpoint, await worker.answer()):
                    reason, position = refusal.reason, refusal.position
                    continue
            if reason or checkpoint.taken is None or checkpoint.taken.place != THE_END:
                for path in sorted(it for it in changed if it.endswith(".py")):
                    self._edited.pop(path, None)
                    self._edited[path] = None
            return Candidate(worker, reason)

    def _refusal(self, checkpoint: Checkpoint, answer: protocol.Event) -> Refusal | None:
        refusal: Refusal | None = answer[1]
        if answer[0] == ENDED:
            refusal = Refusal(f"a checkpoint had ended ({answer[1]})", checkpoint.position - 1)
        if refusal is not None and not refusal.is_broken:
            self._chain.drop_after(refusal.position)
        return refusal

    async def start(
        self,
        candidate: Candidate,
        changed: set[str],
        generation: int,
        is_reload: bool,
        on_worker: Callable[[WorkerHandle], None],
    ) -> Outcome:
        """`on_worker` is given each worker that begins to load. The last is the one that stays."""
        lost_templates = 0
        while True:
            worker, reason = candidate.worker, candidate.reason
            on_worker(worker)
            # The checkpoints that it leaves must continue the chain.
            leads = worker.checkpoint is self._chain.latest() and self._leader is None
            self._leader = worker if leads else self._leader
            wishes = self._wishes(leads)
            worker.start(protocol.Start(generation, is_reload, wishes, frozenset(self.forgotten)))
            try:
                answer = await self.await_load(worker)
            finally:
                self._leader = None if leads else self._leader
            if answer[0] == protocol.LOADED:
                outcome = self._outcome(worker, reason, answer[1], answer[2])
                if leads:
                    self._obstacle = answer[2].obstacle
                    if self._obstacle:
                        self._last_chance = answer[2].last_chance
                self._prepare_spare_soon(worker)
                return outcome
            if answer[0] == protocol.CAUGHT_UP:
                refusal = self._refusal(worker.checkpoint, answer)
                reason = refusal and refusal.reason
            elif answer[0] == protocol.USES_KEEP:
                self.enable_unloading()
                reason = "the application has begun to use keep()"
            elif answer[0] == ENDED and worker.pid is None:
                if (lost_templates := lost_templates + 1) > _MOST_LOST_TEMPLATES:
                    return self._outcome(worker, reason, Failure("No worker starts", answer[1]))
                self._chain.start_afresh()
                reason = "the template had ended"
            elif answer[0] == protocol.DECLINED:
                reason = answer[1]
            elif not (worker.has_crashed and (reason := self.note_crash(worker))):
                failure = Failure("The worker ended as it loaded", answer[1])
                return self._outcome(worker, candidate.reason, failure)
            candidate = await self.find(changed, reason)

    def _wishes(self, leads: bool) -> Wishes:
        return Wishes(leads, tuple(self._edited), frozenset(self._distrusted), self._last_chance)

    def _outcome(
        self,
        worker: WorkerHandle,
        reason: str | None,
        failure: Failure | None,
        account: Account | None = None,
    ) -> Outcome:
        entry, taken = self._settings.app.partition(":")[0], worker.checkpoint.taken
        if self._obstacle and account and not (reason or account.obstacle or failure):
            # Such as making a folder or a key. It has not happened again, so no advice is needed.
            reason, account = f"last time {self._obstacle}", None
        story = log_line.tell(taken, reason, None if failure else account, entry)
        return Outcome("replaced", reason or (story if taken else None), failure, story)

    async def await_load(self, worker: WorkerHandle) -> protocol.Event:
        """One that may never end is given up at the next save."""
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
        spare, self._spare = self._spare, None
        if spare is not None:
            if spare.checkpoint is checkpoint and not spare.ended.is_set():
                return spare
            spare.kill()
        return self._fork(checkpoint, serving)

    def _fork(self, checkpoint: Checkpoint, serving: int | None) -> WorkerHandle:
        def start(port: Port) -> Ractor:
            if checkpoint.taken is not None:
                return Ractor(report_to, port, serving, name="worker", template=checkpoint.template)
            arguments = self._settings, self.folders, port, self._barrier, self.can_unload
            return Ractor(work, *arguments, name="worker", template=checkpoint.template)

        return WorkerHandle(checkpoint, start, self._on_news)

    def _prepare_spare_soon(self, serving: WorkerHandle) -> None:
        def prepare() -> None:
            if self._leader is None and (checkpoint := self._chain.latest()).taken is not None:
                self._spare = self._take(checkpoint, serving.pid)

        if self._preparing is not None:
            self._preparing.cancel()
        if not self._settings.keep_state:
            self._preparing = asyncio.get_running_loop().call_later(_SPARE_AFTER_SECONDS, prepare)

    def close(self) -> None:
        if self._preparing is not None:
            self._preparing.cancel()
        if self._spare is not None:
            self._spare.kill()
        self._chain.close()

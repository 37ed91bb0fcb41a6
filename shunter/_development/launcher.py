"""Starting a worker from the latest checkpoint that can be used, or else in a slower way."""

import asyncio
import contextlib
import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from ractor_core import Port, Ractor, Template

from .._app.loop import ImportLoop
from .._barrier import MessagePort
from .._checkpoints.messages import THE_END, CheckpointInfo, LoadOptions, LoadReport, Refusal
from .._config.settings import Settings
from .._reloading.failure import GIVEN_UP, Failure
from .._reloading.outcome import ReloadOutcome
from .chain import Chain, Checkpoint
from .loading import report_to
from .log_line import LogLine
from .messages import Answer, CatchUp, CaughtUp, Declined, Ended, GivenUp, Loaded, Start
from .preparing import LibraryPreparer
from .watched_files import WatchedFiles
from .worker import work
from .worker_handle import Stage, WorkerHandle

logger = logging.getLogger("uvicorn.error")

_SLOW_LOAD_SECONDS = 2.0
_STUCK_LOAD_SECONDS = 10.0
# How often to check for a new save during a slow load. Each check takes a core from the import.
_LOOK_SECONDS = 0.5
# Spares are forked after this delay, so that the request that waited for the reload goes first.
_SPARE_AFTER_SECONDS = 0.1
_MOST_LOST_TEMPLATES = 2
_FILES_EDITED_LATELY = 2
_NEEDS_THE_LOOP = "the import needs a running event loop"


class Candidate(NamedTuple):
    """A worker that has caught up with the files, and waits for Start."""

    worker: WorkerHandle
    # Why it is not from a later checkpoint.
    reason: str | None

    @property
    def kept(self) -> int:
        info = self.worker.checkpoint.info
        return info.kept if info else 0


@dataclass
class _Trial:
    """How one start makes its next attempt. Later starts adopt the first two if that helps."""

    import_loop: ImportLoop
    start_at_once: frozenset[str]
    # The failure of the attempt after which the loop was changed, if it was.
    before_changing_loop: Failure | None = None
    lost_templates: int = 0


class Launcher:
    """Owns the checkpoints and the spare forks, and starts workers from them."""

    def __init__(
        self,
        settings: Settings,
        template: Template,
        files: WatchedFiles,
        barrier: MessagePort,
        make_handle: Callable[[Checkpoint, Callable[[Port], Ractor]], WorkerHandle],
    ) -> None:
        self._settings, self._files = settings, files
        self._barrier, self._make_handle = barrier, make_handle
        self._chain = Chain(template)
        self._libraries = LibraryPreparer(self._chain, self._start_importing_libraries)
        self._log_line = LogLine(settings)
        # The one loading worker whose checkpoints continue the chain.
        self._leader: WorkerHandle | None = None
        self._spares: dict[Checkpoint, WorkerHandle] = {}
        self._spares_timer: asyncio.TimerHandle | None = None
        # The position of the last checkpoint before the end that a reload has resumed from.
        self._last_resumed = 0
        self._has_started = False
        # What earlier loads have taught about the next.
        self._options = LoadOptions()
        # Only a fork is a reason to import otherwise than uvicorn does.
        self._first_loop = ImportLoop.LENT if settings.preload else ImportLoop.RUNNING
        self._import_loop = self._first_loop
        self._can_unload = settings.keep_state
        self._takes_checkpoints = settings.preload
        # The places from which resumed workers have crashed.
        self._crashed_at: set[str] = set()

    @property
    def latest_position(self) -> int:
        return self._chain.latest_position

    def has_new_libraries(self) -> bool:
        return self._chain.installations.changed_folder() is not None

    def start_cold_next(self) -> None:
        self._import_loop = self._first_loop
        self._drop_checkpoints()

    def enable_unloading(self) -> None:
        """Have new workers follow the imports closely enough to unload."""
        self._can_unload = True
        self._drop_checkpoints()

    def note_checkpoint(self, worker: WorkerHandle, info: CheckpointInfo) -> None:
        if worker is self._leader:
            self._chain.add(info, self._options.edited)
        self._libraries.note_checkpoint(worker, info)

    async def start(
        self, candidate: Candidate, is_reload: bool, on_worker: Callable[[WorkerHandle], None]
    ) -> ReloadOutcome:
        """Have a candidate load the app, and fall back to slower ways for as long as one may help.

        `on_worker` is given each worker that begins to load. The last is the one that stays.
        """
        trial = _Trial(self._import_loop, self._options.start_at_once)
        while True:
            on_worker(candidate.worker)
            answer = await self._load(candidate.worker, is_reload, trial)
            if (reason := self._fall_back(candidate.worker, answer, trial)) is None:
                return self._outcome(candidate, answer, is_reload, trial)
            candidate = await self.choose(reason, trial.import_loop)

    def _fall_back(self, worker: WorkerHandle, answer: Answer, trial: _Trial) -> str | None:
        """Rule out the way of loading that has just failed, and return the reason. Return None if
        the answer stands: the app has loaded, or it is the app's own fault that it has not.

        The ways are the latest checkpoint, an earlier one, a cold start that takes checkpoints,
        and a plain load. `choose` picks the best that is left.
        """
        match answer:
            case Refusal(is_our_fault=True):
                logger.warning("From now on each reload is a plain load, as %s.", answer.reason)
                self._takes_checkpoints = False
                self._drop_checkpoints()
                return answer.reason
            case Refusal():
                self._note_refusal(worker.checkpoint, answer)
                trial.start_at_once |= answer.start_at_once
                return answer.reason
            case Loaded(Failure(is_about_the_loop=True)) if not trial.before_changing_loop:
                trial.before_changing_loop = answer.failure
                trial.import_loop = trial.import_loop.other
                is_running = trial.import_loop is ImportLoop.RUNNING
                return _NEEDS_THE_LOOP if is_running else "the import failed in a running loop"
            case Ended(crash_signal=int()):
                return self.rule_out_checkpoint(worker)
            case Ended() if worker.pid is None and trial.lost_templates < _MOST_LOST_TEMPLATES:
                trial.lost_templates += 1
                self._start_afresh()
                return "the process from which workers are forked had ended"
            case Declined(reason):
                return reason
        return None

    def rule_out_checkpoint(self, worker: WorkerHandle) -> str | None:
        """Rule out the checkpoint of a worker that has crashed, and return the reason to start
        cold. Return None if the worker had started cold already."""
        if (info := worker.checkpoint.info) is None:
            self._crashed_at.clear()  # The app crashes without a fork too.
            return None
        self._crashed_at.add(info.place)
        self._drop_checkpoints()
        reason = f"a worker that had resumed {info.place} crashed"
        where = "there" if len(self._crashed_at) == 1 else "anywhere"
        logger.warning("Starting cold because %s. No worker will resume %s again.", reason, where)
        return reason

    def _is_plain(self, import_loop: ImportLoop) -> bool:
        has_crashed_twice = len(self._crashed_at) > 1
        return import_loop is ImportLoop.RUNNING or has_crashed_twice or not self._takes_checkpoints

    async def choose(
        self, reason: str | None = None, import_loop: ImportLoop | None = None
    ) -> Candidate:
        """Return a worker from the latest checkpoint that can catch up with the files."""
        if folder := self._chain.installations.changed_folder():
            self._start_afresh()
            reason = f"a library has changed ({folder})"
        if self._is_plain(import_loop or self._import_loop):
            return Candidate(self._fork(self._chain.latest(0), None), reason)
        position = math.inf
        while True:
            checkpoint = self._chain.latest(position)
            is_at_the_end = checkpoint.info is not None and checkpoint.info.place == THE_END
            if not is_at_the_end and self._chain.take_branch_instead_of(checkpoint):
                checkpoint = self._chain.latest()
            worker = self._take(checkpoint)
            if (refusal := await self._catch_up(worker)) is None:
                self._last_resumed = self._last_resumed if is_at_the_end else checkpoint.position
                return Candidate(worker, reason)
            self._note_refusal(checkpoint, refusal)
            reason = refusal.reason
            position = math.inf if self._chain.has_left(checkpoint) else refusal.position

    async def _catch_up(self, worker: WorkerHandle) -> Refusal | None:
        if worker.checkpoint.info is None:
            return None
        worker.tell(CatchUp(self._files.ever_changed))
        answer = await self.await_load(worker)
        if isinstance(answer, CaughtUp):
            return None
        if isinstance(answer, Refusal):
            return answer
        worker.kill()
        earlier = worker.checkpoint.position - 1
        if isinstance(answer, Ended):
            return Refusal(f"a checkpoint had ended ({answer.how})", earlier)
        return Refusal("code was saved while a checkpoint caught up", earlier, is_broken=True)

    def _note_refusal(self, checkpoint: Checkpoint, refusal: Refusal) -> None:
        """Drop the checkpoints that a refusal rules out, and learn from it for the next load."""
        if refusal.is_broken:
            return
        # With several workers, another's search may have changed over to the branch meanwhile.
        if not self._chain.has_left(checkpoint):
            self._chain.drop_after(refusal.position)
        self._libraries.note_refusal(refusal)
        if refusal.edit is not None:
            others = [it for it in self._options.edited.items() if it[0] != refusal.edit[0]]
            edited = dict([*others, refusal.edit][-_FILES_EDITED_LATELY:])
            self._options = self._options._replace(edited=edited)

    async def _load(self, worker: WorkerHandle, is_reload: bool, trial: _Trial) -> Answer:
        """Make one attempt, and learn from its result."""
        is_cold = worker.checkpoint.info is None
        is_plain = is_cold and self._is_plain(trial.import_loop)
        leads = not is_plain and worker.checkpoint is self._chain.latest() and self._leader is None
        options = self._next_options(leads)._replace(start_at_once=trial.start_at_once)
        ever_changed = frozenset(self._files.ever_changed)
        worker.tell(
            Start(
                worker.generation, is_reload, self._has_started, trial.import_loop,
                None if is_plain else options, ever_changed,
            )
        )  # fmt: skip
        self._leader = worker if leads else self._leader
        try:
            answer = await self.await_load(worker)
        finally:
            self._leader = None if leads else self._leader
        if isinstance(answer, Loaded):
            self._learn_from(trial, answer.failure, answer.report if leads else None)
            self._prepare_spares_soon(worker)
        return answer

    async def await_load(self, worker: WorkerHandle) -> Answer:
        """Wait for a worker's answer. If that takes long and code is saved meanwhile, kill it.

        The answer is then GivenUp. The gate finds the save, and reloads again without opening.
        """
        seconds, warn_at = _SLOW_LOAD_SECONDS, time.monotonic() + _STUCK_LOAD_SECONDS
        while True:
            with contextlib.suppress(TimeoutError):
                return await asyncio.wait_for(worker.answer(), seconds)
            seconds = _LOOK_SECONDS
            if time.monotonic() > warn_at:
                warn_at = math.inf
                path = self._settings.debug_path
                logger.warning("The application is still loading; %s shows where.", path)
            if self._files.changes.has_new_code():
                if await worker.is_in_debugger():
                    return Declined("the worker is stopped in a debugger")
                worker.kill()
                return GivenUp()

    def _next_options(self, leads: bool) -> LoadOptions:
        return self._options._replace(
            takes_checkpoints=leads,
            distrusted=frozenset(self._crashed_at),
            libraries=self._libraries.names,
        )

    def _learn_from(
        self, trial: _Trial, failure: Failure | None, report: LoadReport | None
    ) -> None:
        """Take note of a load's result. Only the leader's `report` is given."""
        options, is_good = self._options, failure is None
        if is_good:
            self._has_started = True
            options = options._replace(start_at_once=options.start_at_once | trial.start_at_once)
        if is_good and trial.before_changing_loop and trial.import_loop is not self._import_loop:
            self._import_loop = trial.import_loop
            if trial.import_loop is ImportLoop.RUNNING and self._takes_checkpoints:
                self._drop_checkpoints()
                logger.warning(
                    "Each reload is a plain load, as under uvicorn, because %s. For fast reloads,"
                    " move what needs the loop into the lifespan, and restart.",
                    _NEEDS_THE_LOOP,
                )
        if report is not None:
            self._log_line.note_obstacle(report.obstacle)
            options = options._replace(
                last_clean_place=(report if report.obstacle else options).last_clean_place,
                start_at_once=options.start_at_once | report.stalled,
                import_seconds=report.total_seconds if is_good else options.import_seconds,
            )
            if self._settings.libraries_first and report.libraries is not None:
                self._libraries.learn(report.libraries, report.library_seconds)
        self._options = options

    def _outcome(
        self, candidate: Candidate, answer: Answer, is_reload: bool, trial: _Trial
    ) -> ReloadOutcome:
        failure: Failure | None = GIVEN_UP
        if isinstance(answer, Loaded):
            failure = answer.failure and answer.failure.after(trial.before_changing_loop)
        elif isinstance(answer, Ended):
            has_run = candidate.worker.pid is not None
            title = "The worker ended as it loaded" if has_run else "No worker starts"
            failure = Failure(title, answer.how)
        info, reason = candidate.worker.checkpoint.info, candidate.reason
        report = answer.report if isinstance(answer, Loaded) and is_reload and not failure else None
        text = self._log_line.describe(info, reason, report)
        return ReloadOutcome("replaced", reason or (text if info else None), failure, text)

    def _start_importing_libraries(self) -> WorkerHandle:
        worker = self._fork(self._chain.latest(0), None)
        options = self._next_options(leads=True)._replace(ends_after_libraries=True)
        worker.tell(Start(0, False, True, ImportLoop.LENT, options, frozenset()))
        return worker

    def _drop_checkpoints(self) -> None:
        self._libraries.stop()
        self._chain.drop_after(0)

    def _start_afresh(self) -> None:
        self._libraries.stop()
        self._chain.start_afresh()

    def _take(self, checkpoint: Checkpoint, serving: int | None = None) -> WorkerHandle:
        """Return the spare fork of a checkpoint, or a new fork if it has none."""
        spare = self._spares.pop(checkpoint, None)
        if spare is not None and spare.stage is Stage.STANDING_BY:
            return spare
        return self._fork(checkpoint, serving)

    def _fork(self, checkpoint: Checkpoint, serving: int | None) -> WorkerHandle:
        def start(port: Port) -> Ractor:
            if checkpoint.info is not None:
                return Ractor(report_to, port, serving, name="worker", template=checkpoint.template)
            folders = list(self._files.rules.roots.folders)
            arguments = self._settings, folders, port, self._barrier, self._can_unload
            return Ractor(work, *arguments, name="worker", template=checkpoint.template)

        return self._make_handle(checkpoint, start)

    def _prepare_spares_soon(self, serving: WorkerHandle) -> None:
        if self._spares_timer is not None:
            self._spares_timer.cancel()
        loop = asyncio.get_running_loop()
        self._spares_timer = loop.call_later(_SPARE_AFTER_SECONDS, self._prepare_spares, serving)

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
        if self._spares_timer is not None:
            self._spares_timer.cancel()
        self._kill_spares()
        self._libraries.stop()
        self._chain.close()

"""Keeps the right number of workers serving, all of the newest generation that has started."""

import asyncio
import contextlib
import itertools
import logging
from collections.abc import Callable

from ractor_core import ClosedError, Template
from ractor_core._internal_api import worker_template

from .. import _locks
from .._app.loop import TRIED_THE_OTHER_LOOP, ImportLoop
from .._barrier import Coordinator
from .._errors import StartupError
from .._system.waiting import is_set_within
from .back_off import BackOff
from .generation import Generation
from .importing import first_import_loop
from .messages import Drain, ReportsWanted, Signalled
from .watchdog import Watchdog
from .worker import SharedResources
from .worker_handle import Stage, WorkerProcess

logger = logging.getLogger("uvicorn.error")

_TICK_SECONDS = 0.05


class _ImportLoopError(StartupError):
    """The import has failed with an error that is about the event loop."""


class ProductionPool:
    """Starts, replaces and stops the workers of the production server.

    Crashes, recycling, restarts and resizing only change the desired state. _adjust() then starts
    and drains workers to match it, and drains a serving worker only if there are too many.
    """

    def __init__(
        self,
        resources: SharedResources,
        barriers: Coordinator,
        retirement: Drain,
        tasks: asyncio.TaskGroup,
        on_signalled: Callable[[WorkerProcess], None],
    ) -> None:
        """`on_signalled` is given each worker that gets SIGINT or SIGTERM by itself."""
        self.size = resources.settings.workers
        self._resources = resources
        self._barriers = barriers
        self._retirement = retirement
        self._tasks = tasks
        self._on_signalled = on_signalled
        self._generation: Generation | None = None
        self._workers: list[WorkerProcess] = []
        self._back_off = BackOff()
        limit = resources.settings.uvicorn_options["timeout_worker_healthcheck"]
        self._watchdog = Watchdog(limit, lambda: self.size)
        self._changed = asyncio.Event()

    async def start_generation(self, template: Template, initial_workers: int) -> None:
        """Switch to the code and libraries on disk, once some workers have started with them.

        If one of those `initial_workers` fails, raise StartupError and keep the current generation.
        """
        settings = self._resources.settings
        import_loop = first_import_loop(settings)
        try:
            await self._start(Generation(settings, template, import_loop), initial_workers)
        except _ImportLoopError as error:
            how = "inside" if import_loop.other is ImportLoop.RUNNING else "ahead of"
            cause = str(error).rpartition("\n")[2]
            logger.info("Importing the app again, %s its event loop, after: %s", how, cause)
            generation = Generation(settings, worker_template(), import_loop.other)
            try:
                await self._start(generation, initial_workers)
            except _ImportLoopError as second:  # Either may be the app's real error.
                raise StartupError(f"{error}\n\n{TRIED_THE_OTHER_LOOP}\n\n{second}") from None

    async def _start(self, generation: Generation, initial_workers: int) -> None:
        shares = self._resources.settings.preload_app and generation.import_loop is ImportLoop.LENT
        workers: list[WorkerProcess] = []
        try:
            await generation.prepare()
            workers = [first := self._spawn(generation, shares)]
            await self._until(lambda: not first.is_sharing)
            if not first.failure:
                for _ in range(initial_workers - 1):
                    workers.append(self._spawn(generation))
            await self._until(
                lambda: (
                    any(worker.failure for worker in workers)
                    or all(worker.stage is Stage.READY for worker in workers)
                )
            )
            if failed := next((worker for worker in workers if worker.failure), None):
                kind = _ImportLoopError if failed.failed_over_the_loop else StartupError
                raise kind(failed.failure)
        except BaseException as error:
            for worker in workers:
                worker.drain(self._retirement)
            generation.close()
            if isinstance(error, OSError):
                raise StartupError(f"Cannot start a worker: {error}") from None
            raise

        for worker in self._workers:
            if worker.stage in (Stage.STARTING, Stage.READY) and worker not in workers:
                worker.drain(self._retirement)
        if self._generation:
            self._generation.close()
        self._generation = generation
        self._back_off.reset()
        self._notify()

    async def keep(self) -> None:
        """Keep the right workers running, until cancelled."""
        while True:
            self._adjust()
            await self._next_change()

    async def until_renewed(self) -> None:
        await self._until(lambda: all(map(self._is_current, self._at(Stage.SERVING))))

    def drain(self, order: Drain) -> None:
        for worker in self._workers:
            worker.drain(order)

    def send_signal(self, number: int) -> None:
        for worker in self._workers:
            worker.send_signal(number)

    def kill(self) -> None:
        for worker in self._workers:
            worker.kill()

    async def close(self) -> None:
        """Wait for the workers, which have all been told to leave."""
        await self._until(lambda: not self._workers)
        if self._generation:
            self._generation.close()

    async def reports(self) -> list[_locks.WorkerReport]:
        return await asyncio.gather(*(worker.report() for worker in self._workers if worker.pid))

    def _adjust(self) -> None:
        assert self._generation is not None
        for worker in filter(self._is_current, self._at(Stage.READY)):
            worker.accept()

        # Drain first the workers that need replacement, then the outdated, then the oldest.
        serving = sorted(
            self._at(Stage.SERVING), key=lambda w: (not w.needs_replacement, self._is_current(w))
        )
        while len(serving) > self.size:
            worker = serving.pop(0)
            order = self._retirement
            # uvicorn sends no signal to a worker that has reached a limit: its streams may finish.
            if worker.needs_replacement and self._is_current(worker):
                timeout = max(order.timeout, self._watchdog.patience_with(worker))
                order = order._replace(signal=None, timeout=timeout)
            worker.drain(order)

        starting = list(filter(self._is_current, self._at(Stage.STARTING)))
        missing = (
            self.size - len(starting) - sum(not worker.needs_replacement for worker in serving)
        )
        # Outdated workers are replaced one at a time, so that a restart needs little memory.
        if not missing and not starting and not all(map(self._is_current, serving)):
            missing = 1
        if self._generation.is_usable and not self._back_off.waiting:
            try:
                for _ in range(missing):
                    self._spawn(self._generation)
            except OSError as error:
                delay = self._back_off.note_failure()
                logger.error("Cannot start a worker: %s. Trying again in %g s.", error, delay)

    def _at(self, stage: Stage) -> list[WorkerProcess]:
        return [worker for worker in self._workers if worker.stage is stage]

    def _is_current(self, worker: WorkerProcess) -> bool:
        return worker.generation is self._generation

    def _spawn(self, generation: Generation, shares: bool = False) -> WorkerProcess:
        taken = {worker.slot for worker in self._workers}
        slot = next(slot for slot in itertools.count() if slot not in taken)
        worker = WorkerProcess(generation, self._resources, slot, shares)
        self._workers.append(worker)
        self._tasks.create_task(self._supervise(worker))
        return worker

    async def _supervise(self, worker: WorkerProcess) -> None:
        watching = self._tasks.create_task(self._watchdog.watch(worker))
        while worker.stage is not Stage.ENDED:
            event = await worker.next_event()
            if isinstance(event, ReportsWanted):
                self._tasks.create_task(self._send_reports(event))
            elif isinstance(event, Signalled) and worker.stage is not Stage.LEAVING:
                self._on_signalled(worker)
            self._notify()
        watching.cancel()
        self._workers.remove(worker)
        self._barriers.forget(worker.pid)
        # start_generation() reports the failure of a generation's initial workers.
        if worker.failure and (self._is_current(worker) or worker.has_served):
            delay = self._back_off.note_death(worker)
            logger.error("%s", worker.failure)
            if delay:
                logger.warning("Workers keep dying. The next one starts in %g s.", delay)
            if worker.ready_at is None:
                await self._recover(worker)

    async def _recover(self, failed: WorkerProcess) -> None:
        try:
            await failed.generation.recover(has_run=bool(failed.pid))
        except (StartupError, OSError) as failure:
            logger.error("%s", failure)

    async def _send_reports(self, request: ReportsWanted) -> None:
        with contextlib.suppress(ClosedError, OSError):
            request.reply.send(await self.reports())

    def _notify(self) -> None:
        self._changed.set()
        self._changed = asyncio.Event()

    async def _next_change(self) -> None:
        """Wait for a worker's event, or for one tick, since deadlines pass without any event."""
        await is_set_within(self._changed, _TICK_SECONDS)
        for worker in self._workers:
            worker.kill_if_overdue()

    async def _until(self, condition: Callable[[], bool]) -> None:
        while not condition():
            await self._next_change()

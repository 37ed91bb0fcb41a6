"""--libraries-first: importing the libraries in a spare process, while the server is idle."""

import asyncio
from collections.abc import Callable

from .._checkpoints.messages import CheckpointInfo, Refusal
from .._system.tasks import start_task
from .chain import Chain, Checkpoint
from .messages import LibrariesImported
from .worker_handle import WorkerHandle

# Preparing begins after this delay, so that the request that waited for the reload goes first.
_IDLE_AFTER_SECONDS = 0.1
# New libraries that take less than this stay in their places.
_LEAST_GAIN_SECONDS = 0.03


class LibraryPreparer:
    """Learns which libraries to import first, and prepares the checkpoints that have them."""

    def __init__(self, chain: Chain, start: Callable[[], WorkerHandle]) -> None:
        """`start` starts a cold worker that imports the libraries that are `names` by then."""
        self.names: tuple[str, ...] = ()
        self._chain, self._start = chain, start
        # The libraries that turned out to fail when they are imported ahead of the project.
        self._unmovable: set[str] = set()
        self._just_dropped: set[str] = set()
        self._task: asyncio.Task[None] | None = None
        self._worker: WorkerHandle | None = None
        self._checkpoints: list[Checkpoint] = []

    def learn(self, names: tuple[str, ...], seconds: float) -> None:
        """Take a load's list of libraries, and prepare new checkpoints if that is worth it.

        `seconds` is the time that the load spent on libraries that were not imported first.
        """
        # The project uses these after all, in a way that cannot be seen once they are loaded.
        self._unmovable |= self._just_dropped.intersection(names)
        self._just_dropped = set()
        names = tuple(it for it in names if it not in self._unmovable)
        if set(names) != set(self.names) and (seconds > _LEAST_GAIN_SECONDS or not self.names):
            self.names = names
            self.stop()
            self._task = start_task(self._prepare())

    def note_refusal(self, refusal: Refusal) -> None:
        if refusal.libraries is not None:
            self._just_dropped |= set(self.names) - set(refusal.libraries)
            self._unmovable.update(filter(None, [refusal.unmovable]))
            self.names = tuple(it for it in refusal.libraries if it not in self._unmovable)

    def note_checkpoint(self, worker: WorkerHandle, info: CheckpointInfo) -> None:
        if worker is self._worker:
            self._checkpoints.append(Checkpoint(info.left.claim(), info))

    def stop(self) -> None:
        if self._task is not None:
            self._task.cancel()
        self._end_attempt()
        self._chain.set_branch([])

    async def _prepare(self) -> None:
        await asyncio.sleep(_IDLE_AFTER_SECONDS)
        while self.names:
            self._worker = self._start()
            answer = await self._worker.answer()
            if isinstance(answer, LibrariesImported):
                self._chain.set_branch(self._checkpoints)
                self._checkpoints = []
            self._end_attempt()
            if not isinstance(answer, Refusal) or answer.libraries is None:
                return
            self.note_refusal(answer)

    def _end_attempt(self) -> None:
        if self._worker is not None:
            self._worker.kill()
        for checkpoint in self._checkpoints:
            checkpoint.template.close()
        self._worker, self._checkpoints = None, []

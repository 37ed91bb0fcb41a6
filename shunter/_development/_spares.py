"""One worker is kept forked and waiting, so that a replacement begins with the import."""

import asyncio
from collections.abc import Callable

from ._handle import WorkerHandle
from ._protocol import Warmth
from ._warm_template import WarmTemplate


class Spares:
    def __init__(self, template: WarmTemplate, fork: Callable[[Warmth], WorkerHandle]) -> None:
        self._template = template
        self._fork = fork
        self._spare: WorkerHandle | None = None
        self._version = 0
        self._preparing: asyncio.Task[None] | None = None

    def take(self) -> WorkerHandle:
        self._discard_if_outdated()
        spare, self._spare = self._spare, None
        return spare or self._fork(Warmth())

    def prepare(self, warmth: Warmth) -> None:
        async def prepare() -> None:
            await self._template.ready()
            self._discard_if_outdated()
            if self._spare is None:
                self._spare, self._version = self._fork(warmth), self._template.version

        if self._preparing is None or self._preparing.done():
            self._preparing = asyncio.create_task(prepare())

    def close(self) -> None:
        if self._preparing is not None:
            self._preparing.cancel()
        if self._spare is not None:
            self._spare.ractor.kill()

    def _discard_if_outdated(self) -> None:
        spare = self._spare
        if spare and (self._version != self._template.version or spare.ended.is_set()):
            spare.ractor.kill()
            self._spare = None

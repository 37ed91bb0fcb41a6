"""A worker's event loop. It is made after the import, for a fork must not share its parent's."""

import asyncio
import threading
from collections.abc import Callable


class LoopOnDemand(asyncio.DefaultEventLoopPolicy):
    """An import that asks for the event loop gets the one that will serve."""

    def __init__(self, factory: Callable[[], asyncio.AbstractEventLoop] | None) -> None:
        super().__init__()
        self._factory = factory or super().new_event_loop
        self._loop: asyncio.AbstractEventLoop | None = None
        self._set_by_the_app: asyncio.AbstractEventLoop | None = None
        asyncio.set_event_loop_policy(self)

    def get_event_loop(self) -> asyncio.AbstractEventLoop:
        if threading.current_thread() is not threading.main_thread():
            return super().get_event_loop()
        return self._set_by_the_app or self._serving_loop()

    def set_event_loop(self, loop: asyncio.AbstractEventLoop | None) -> None:
        if threading.current_thread() is threading.main_thread():
            self._set_by_the_app = loop
        super().set_event_loop(loop)

    def take(self) -> asyncio.AbstractEventLoop:
        """Call it once the import is over."""
        if asyncio.get_event_loop_policy() is self:
            asyncio.set_event_loop_policy(None)
        loop = self._serving_loop()
        asyncio.set_event_loop(loop)
        return loop

    def _serving_loop(self) -> asyncio.AbstractEventLoop:
        if self._loop is None or self._loop.is_closed():
            self._loop = self._factory()
        return self._loop

"""Reloading an application in the process that serves it: by patching it, or by unloading it."""

import asyncio
import gc
from typing import NamedTuple

from .._app.loop import as_if_no_loop_ran, lending
from .._libraries import reloader_internals
from .failure import Failure, describe
from .loaded_app import LoadedApp

# Unloaded modules are cycles, and reloads make too few objects to prompt a full collection.
_COLLECT_AFTER_MODULES = 40
_COLLECT_DELAY_SECONDS = 0.05
# A patch waits this long for running work, because the alternative loses the state.
_PATCH_SECONDS = 2.0
_LASTING_SECONDS = 1.0


class NotPatched(NamedTuple):
    reason: str


def _is_lasting(label: str | None, seconds: float) -> bool:
    """Whether an execution may never end, as that of a WebSocket handler which only sends."""
    return str(label).startswith("WEBSOCKET ") and seconds > _LASTING_SECONDS


class InPlace:
    """Patches or unloads a loaded app, and remembers changes until one of those succeeds."""

    def __init__(self, loaded: LoadedApp, host: reloader_internals.UnloadingHost) -> None:
        self._loaded = loaded
        self._host = host
        # What has changed since the last save that was not broken.
        self.pending: set[str] = set()
        self._garbage = 0

    async def patch(self, changed: set[str]) -> NotPatched | Failure | None:
        """Patch the changes in, and return None if that worked.

        After a `Failure` the old code and its state are still there, so that the fix can be patched
        in.
        """
        assert isinstance(self._host, reloader_internals.PatchingHost)
        self.pending |= changed
        if not self._loaded.is_started:
            return NotPatched("the application had not started")
        try:
            await self._host.patch(self.pending, _PATCH_SECONDS, _is_lasting)
        except reloader_internals.Unswappable as error:
            return NotPatched(str(error))
        except (Exception, SystemExit) as error:
            return describe(error, self._host.roots)
        self.pending.clear()
        self._loaded.owes_run_callbacks = True
        return None

    async def plan(self, changed: set[str]) -> reloader_internals.UnloadPlan:
        """Return which modules to unload. Call this once the application has shut down."""
        self.pending |= changed
        return await self._host.plan(self.pending, self._loaded.entry)

    async def unload(self, plan: reloader_internals.UnloadPlan, seconds: float | None) -> None:
        """Carry out a plan.

        Raises TimeoutError if other executions do not end in time, or whatever a callback raises.
        """
        await self._host.unload(plan, self.pending, seconds)
        self.pending.clear()
        self._garbage += len(plan.drop)
        if self._garbage > _COLLECT_AFTER_MODULES:
            self._garbage = 0
            # Later, so that the request that waits for this reload does not wait for that too.
            asyncio.get_running_loop().call_later(_COLLECT_DELAY_SECONDS, self._collect)

    def load(self) -> Failure | None:
        """Import the app with the running loop hidden, or in full view if it needs that."""
        loop = asyncio.get_running_loop()
        with as_if_no_loop_ran(), lending(lambda: loop, self._host.roots):
            failure = self._loaded.load()
        asyncio.set_event_loop(loop)  # an asyncio.run() of the import has unset it
        if failure is None or not failure.is_about_the_loop:
            return failure
        return (second := self._loaded.load()) and second.after(failure)

    def _collect(self) -> None:
        self._host.release_dropped_code()
        gc.unfreeze()  # what a checkpoint has frozen may be among it
        gc.collect()

"""The reloader's five kinds of callback."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from ._caller import Caller

Callback = TypeVar("Callback", bound=Callable[[], object])


@dataclass(frozen=True, eq=False)
class _ReloadCallback:
    kind: str
    target: Callable[[], object]


class Callbacks:
    """Registers and calls the reloader's callbacks.

    A callback takes no arguments, and may be async. If a module registers one while it is imported,
    the callback is removed when that module is unloaded.
    """

    def __init__(self) -> None:
        self._registrations: tuple[_ReloadCallback, ...] = ()

    def before_class_unload(self, callback: Callback) -> Callback:
        """Register a callback to run just before modules are dropped."""
        return self._register("before_class_unload", callback)

    def after_class_unload(self, callback: Callback) -> Callback:
        """Register a callback to run just after modules were dropped."""
        return self._register("after_class_unload", callback)

    def to_prepare(self, callback: Callback) -> Callback:
        """Register a callback to run after each reload, and after a server's first load."""
        return self._register("to_prepare", callback)

    def to_run(self, callback: Callback) -> Callback:
        """Register a callback to run before the block of an execution that reloads."""
        return self._register("to_run", callback)

    def to_complete(self, callback: Callback) -> Callback:
        """Register a callback to run after the block of an execution that reloads.

        These callbacks run in reverse order of registration.
        """
        return self._register("to_complete", callback)

    def _register(self, kind: str, callback: Callback) -> Callback:
        if not callable(callback):
            raise TypeError(f"{kind} takes a function, not {callback!r}")
        self._registrations += (_ReloadCallback(kind, callback),)
        return callback

    def _unregister(self, registration: object) -> None:
        self._registrations = tuple(it for it in self._registrations if it is not registration)

    def _callbacks(self, kind: str) -> list[Callable[[], object]]:
        return [it.target for it in self._registrations if it.kind == kind]

    async def _call(self, caller: Caller, kind: str) -> None:
        for callback in self._callbacks(kind):
            await caller.call(callback)

    async def _run_and_complete(self, caller: Caller, stack: contextlib.AsyncExitStack) -> None:
        """Call the run callbacks now, and all the complete callbacks when the stack closes."""
        for callback in self._callbacks("to_complete"):
            stack.push_async_callback(caller.call, callback)
        await self._call(caller, "to_run")

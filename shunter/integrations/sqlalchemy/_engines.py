"""Disposing of the engines of code that has been unloaded."""

from __future__ import annotations

import inspect
from collections.abc import Awaitable
from typing import Any

from ..._libraries import reloader_internals
from ..._process import reloader


def _engines_of(maker: Any) -> list[Any]:
    """Return the sync or async engines that a sessionmaker is bound to."""
    binds = [maker.kw.get("bind"), *(maker.kw.get("binds") or {}).values()]
    return [bind for bind in dict.fromkeys(binds) if hasattr(bind, "dispose")]


def dispose_when_unloaded(maker: Any) -> None:
    generation = reloader.generation

    @reloader.before_class_unload
    def note_generation() -> None:
        nonlocal generation
        generation = reloader.generation

    @reloader.after_class_unload
    def dispose() -> Awaitable[None] | None:
        engines = _engines_of(maker)
        # A worker that is being replaced begins no new generation, and keeps nothing.
        if reloader.generation != generation:
            # This is called at every reload, and removed with the module that registered it.
            if _stays(dispose):
                return None
            engines = [engine for engine in engines if not _stays(engine, maker)]
        results = [engine.dispose() for engine in engines]
        pending = [result for result in results if inspect.isawaitable(result)]
        return _await_each(pending) if pending else None


def _stays(*things: object) -> bool:
    """Whether a module that is still loaded, or `reloader.keep`, has one of these.

    Disposing of such an engine would lose a database that lives in memory.
    """
    return any(reloader_internals.outlives_unload(reloader, thing) for thing in things)


async def _await_each(pending: list[Awaitable[object]]) -> None:
    for awaitable in pending:
        await awaitable

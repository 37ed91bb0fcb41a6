"""Checkpoints for --preload-app: the first worker leaves one, and the others start from it.

It lies as late as a fork is still as good as a cold start, and before any random draw.
"""

import contextlib
import gc
import os
import tempfile
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

from ractor_core._internal_api import ForkedTemplate, Resumed

from .._libraries import reloader_internals
from .first_request import list_libraries_for_sentry, warm_up_frameworks
from .forking import Forker
from .guard import Forked, Guard, try_to_fork
from .obstacle import Obstacle
from .random_draws import RandomDraws
from .side_effects import SideEffects

_LEAST_SECONDS_APART = 0.25


class Shared(NamedTuple):
    """A checkpoint that supersedes the last."""

    left: ForkedTemplate


class NoMoreShared(NamedTuple):
    """Tells the main process that no later checkpoint will come, and why."""

    obstacle: Obstacle | None


class Sharing(reloader_internals.Listener):
    """Takes checkpoints during the first worker's import, until one would not be safe."""

    def __init__(
        self,
        roots: reloader_internals.Roots,
        entry: str,
        tell: Callable[[Shared | NoMoreShared], None],
        on_resumed: Callable[[Any], None],
    ) -> None:
        self._tell, self._on_resumed = tell, on_resumed
        self._is_over = False
        self._importer = reloader_internals.Importer(roots)
        self._importer.runs_in_steps = lambda name, path: not self._is_over and name == entry
        usage = reloader_internals.Usage(tuple)
        usage.begin(in_any_thread=True)
        self._forker = Forker(gc.collect)
        self._effects = SideEffects(roots, usage.has_run, lambda command: None)
        self._draws = RandomDraws(self._forker, lambda: self._effects.note("drew a random number"))
        parts = [self._effects, self._draws, self, self._forker]
        self._importer.listeners.append(Guard(parts, self._on_our_error))
        self._open = contextlib.ExitStack()
        self._open.enter_context(reloader_internals.giving_errors_to(self._on_our_error))
        for close in (usage.end, self._forker.close, self._effects.close, self._draws.close):
            self._open.callback(close)

    def finish(self, has_loaded: bool) -> None:
        if has_loaded and not self._is_over:
            warm_up_frameworks()
            list_libraries_for_sentry()
            self._take()
        self._end(None)

    def before_module(self, module: ModuleType, path: str, is_project: bool) -> None:
        if not self._is_over and self._forker.is_called_by_project and self._is_due:
            self._take()

    def before_step(self, source: reloader_internals.Source) -> None:
        if source.is_stepped and not source.started:
            # Other processes will run the module whole.
            reloader_internals.compile_whole(source.loader, source.name)
        if not self._is_over and self._is_due:
            self._take()

    @property
    def _is_due(self) -> bool:
        """Whether to take a checkpoint now. Intervals double, as only the last one is used."""
        stretch = self._forker.seconds_since_fork
        return stretch >= max(_LEAST_SECONDS_APART, self._forker.seconds - stretch)

    def _take(self) -> None:
        with reloader_internals.Unobserved():
            outcome = try_to_fork(self._fork)
            if isinstance(outcome, Obstacle):
                self._end(outcome)
            elif isinstance(outcome, Resumed):
                self._stop()
                self._on_resumed(outcome.value)
            elif outcome is not None:
                self._tell(Shared(outcome))

    def _fork(self) -> Forked:
        self._draws.look()
        if obstacle := self._effects.first() or self._temporary_folder():
            return obstacle
        return None if self._forker.must_wait() else self._forker.fork()

    def _on_our_error(self, error: Exception) -> None:
        self._end(Obstacle("Shunter", f"could not follow the import ({error!r})"))

    def _temporary_folder(self) -> Obstacle | None:
        """Return an obstacle if a library has made a temporary folder.

        The first worker to exit would remove the folder while the others still use it.
        """
        for path in self._effects.made:
            if os.path.dirname(path) == tempfile.tempdir and os.path.isdir(path):
                return Obstacle("a library", f"made the temporary folder {path}")
        return None

    def _end(self, obstacle: Obstacle | None) -> None:
        if not self._is_over:
            self._stop()
            self._tell(NoMoreShared(obstacle))

    def _stop(self) -> None:
        self._is_over = True
        self._importer.listeners.clear()
        self._importer.close()
        self._open.close()

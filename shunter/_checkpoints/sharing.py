"""Checkpoints for production: the first worker leaves one, and the others start from it.

By default it lies where the project first does more than import and bind names, so the workers
share only libraries. With --preload-app it lies as late as a fork is still as good as a cold start,
and before any random draw.
"""

import contextlib
import gc
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

from ractor_core._internal_api import Left, Resumed, forget_exit_handlers

from .._app.children import mind_children_at_exit
from .._libraries import hosting
from .acts import Acts
from .draws import Draws
from .first_request import do_what_every_first_request_does
from .forking import Forker
from .obstacle import Obstacle
from .true_copy import is_bad_moment


class Shared(NamedTuple):
    """A checkpoint that supersedes the last, and the project's files that it has read."""

    left: Left
    sources: list[hosting.FileSeen]


class NoMoreShared(NamedTuple):
    obstacle: Obstacle | None


class Sharing(hosting.Listener):
    def __init__(
        self,
        roots: hosting.Roots,
        entry: str,
        preloads_app: bool,
        tell: Callable[[Shared | NoMoreShared], None],
        on_resumed: Callable[[Any], None],
    ) -> None:
        self._preloads_app, self._tell, self._on_resumed = preloads_app, tell, on_resumed
        self._importer = hosting.Importer(roots)
        self._importer.runs_in_steps = lambda name, path: (
            not self._is_over and (self._is_only_importing or name == entry)
        )
        self._forker = Forker(gc.collect)
        self._importer.listeners += [self, self._forker]
        self._is_only_importing = True
        self._is_over = False
        self._watch: tuple[Acts, Draws] | None = None
        self._open = contextlib.ExitStack()
        self._open.callback(self._forker.close)

    def finish(self, has_loaded: bool) -> None:
        if has_loaded and self._watch and not self._is_over:
            do_what_every_first_request_does()
            self._take()
        self._end(None)

    def before_module(self, module: ModuleType, path: str, is_project: bool) -> None:
        if not self._is_over and self._forker.is_called_by_project and self._forker.is_due():
            self._take()

    def before_step(self, source: hosting.Source) -> None:
        if source.is_stepped and not source.started:
            hosting.compile_whole(source.loader, source.name)  # as the worker's ractors will run it
        if self._is_over:
            return
        if self._is_only_importing and not hosting.only_binds_names(source.steps[source.started]):
            self._take()
            self._is_only_importing = False
            if not self._preloads_app:
                self._end(None)
            elif not self._is_over:
                self._begin_watch()
        elif self._forker.is_due():
            self._take()

    def _begin_watch(self) -> None:
        usage = hosting.Usage(tuple)
        usage.begin()
        self._open.callback(usage.end)
        acts = Acts(self._importer.roots, usage.has_run, lambda command: None)
        self._open.callback(acts.close)
        draws = Draws(self._forker, lambda: acts.note("drew a random number"))
        self._open.callback(draws.close)
        self._watch = acts, draws
        self._importer.listeners[:0] = self._watch

    def _take(self) -> None:
        with hosting.Quiet():
            if self._watch is None:
                # The libraries' would remove what the other workers still use.
                forget_exit_handlers()
                mind_children_at_exit()
            else:
                acts, draws = self._watch
                draws.look()
                if act := acts.first():
                    return self._end(act)
            if is_bad_moment():
                return None
            outcome = self._forker.fork()
            if isinstance(outcome, Obstacle):
                return self._end(outcome)
            if isinstance(outcome, Resumed):
                self._stop()
                return self._on_resumed(outcome.value)
            sources = [it.seen for runs in self._importer.sources.values() for it in runs]
            return self._tell(Shared(outcome, sources))

    def _end(self, obstacle: Obstacle | None) -> None:
        if not self._is_over:
            self._stop()
            self._tell(NoMoreShared(obstacle))

    def _stop(self) -> None:
        self._is_over = True
        self._importer.listeners.clear()
        self._open.close()

"""Checkpoints for --reload: a worker takes them along its import, and a fork of one goes on."""

import contextlib
import resource
import sys
import time
import traceback
from collections.abc import Container, Iterable
from types import CodeType, ModuleType
from typing import Any, NoReturn, Protocol

from ractor_core._internal_api import ForkedTemplate, Resumed

from .._libraries import reloader_internals
from .catching_up import CatchUp
from .first_request import list_libraries_for_sentry, warm_up_frameworks
from .fork_safety import NATIVE_THREADS
from .forking import Forker
from .guard import Forked, Guard, try_to_fork
from .import_graph import ImportGraph
from .libraries_first import LibrariesFirst, LibraryPlan
from .messages import AFTER_THE_LIBRARIES, THE_END, CheckpointInfo, LoadOptions, LoadReport, Refusal
from .native_threads import ThreadStarters
from .obstacle import Obstacle
from .pools import Pools
from .side_effects import SideEffects
from .spacing import Spacing
from .threads import HeldThreads


class LoadingWorker(Protocol):
    """What `Checkpoints` needs from the worker, which talks to the main process."""

    def on_checkpoint(self, checkpoint: CheckpointInfo) -> None: ...

    def on_resumed(self, given: Any) -> LoadOptions:
        """Called in each fork of a checkpoint. It returns only if the fork is to go on."""

    def on_imported(self) -> None:
        """Called when no more will be imported, before the last checkpoint."""

    def give_up(self, refusal: Refusal) -> NoReturn: ...

    def on_our_error(self, error: Exception) -> NoReturn: ...


class Checkpoints(reloader_internals.Listener):
    """Decides where along one import to take checkpoints, and takes them."""

    def __init__(
        self,
        host: reloader_internals.Host,
        entry: str,
        options: LoadOptions,
        worker: LoadingWorker,
        left_in_place: Iterable[str] | None,
        is_fast: bool,
    ) -> None:
        """`left_in_place` is None without --libraries-first."""
        self.report = LoadReport()
        self._host, self._roots, self._importer = host, host.roots, host.project.importer
        self._entry, self._options, self._worker = entry, options, worker
        host.bodies.usage.begin(in_any_thread=True)  # first, for it may import
        self._is_over = not options.takes_checkpoints
        self._is_finishing = False
        self._forker = Forker(host.bodies.index)
        self._spacing = Spacing(self._forker)
        self._spacing.begin_process(options.import_seconds)
        self._catch_up = CatchUp(host)
        self._effects = SideEffects(
            host.roots, host.bodies.usage.has_run, self._catch_up.note_command, is_fast
        )
        self._pools = Pools(is_fast)
        self._threads = HeldThreads(host.roots, self._may_hold_thread, self._note_held_thread)
        self._forker.handlers.should_skip = self._threads.would_restart_a_thread
        self._graph = ImportGraph(host, left_in_place is not None, left_in_place or ())
        self._starters = ThreadStarters(self._graph)
        self._libraries = LibrariesFirst(
            self._graph, lambda: self._options.libraries, worker.give_up
        )
        self._resumed_at = time.perf_counter()
        self._libraries_began: list[float] = []
        # The bytes that this process had made its own before its latest fork.
        self._own_memory = 0
        # The position at each line whose thread this process, and not its checkpoint, has held.
        self._held_at: dict[str, int] = {}
        self._importer.runs_in_steps = lambda name, path: (
            not self._is_over and (name == entry or path in self._options.edited)
        )
        self._importer.import_patch.open()
        # These go before the host's listeners, so that in a resumed fork those run after it has
        # caught up with the files.
        parts = [self._libraries, self, self._forker, self._effects, self._catch_up, self._graph]
        self._guard = Guard([*parts, self._starters, self._pools], worker.on_our_error)
        self._importer.listeners.insert(0, self._guard)

    def import_libraries_first(self) -> None:
        if self._options.libraries:
            with self._host.recording_inputs():
                self._libraries.import_all()
                self._libraries.review(is_complete=False)
                if not self._is_over:
                    self._take(AFTER_THE_LIBRARIES, None)

    def give_up_if_threads_are_held(self) -> None:
        """After a failed import, ask for another attempt in which the threads start at once.

        The import may have used a thread's result without waiting for it. That is a race, but one
        that a cold start nearly always wins. An import with side effects is not repeated.
        """
        if places := frozenset(self._held_at.keys() & self._threads.places):
            with reloader_internals.Unobserved():
                if self._effects.first() is None:
                    reason = "the import failed while its threads were held back"
                    position = min(self._held_at[it] for it in places)
                    self._worker.give_up(Refusal(reason, position, start_at_once=places))

    def finish(self, has_loaded: bool) -> None:
        """Take the last checkpoint, complete the report, and remove all hooks."""
        self._is_finishing = True
        with self._host.recording_inputs():
            if has_loaded:
                warm_up_frameworks()
            self._worker.on_imported()
            self._describe_import(self._libraries.review(has_loaded))
            if has_loaded and not self._is_over:
                self._take(THE_END, None)
            self._is_over = True
            self._threads.close()
        self.report.stalled = self._threads.stalled
        self.report.import_seconds = time.perf_counter() - self._resumed_at
        self.report.total_seconds = self._forker.seconds
        self._importer.listeners.remove(self._guard)
        self._importer.import_patch.close()
        self._host.bodies.usage.end(
            is_final=not isinstance(self._host, reloader_internals.PatchingHost)
        )
        for part in (self._graph, self._effects, self._catch_up, self._forker, self._pools):
            part.close()

    def catch_up(self, suspects: Container[str] | None) -> Refusal | None:
        return self._catch_up.update(suspects)

    def confirm(self) -> Refusal | None:
        return self._catch_up.confirm(self._effects)

    def _describe_import(self, plan: LibraryPlan) -> None:
        report, graph = self.report, self._graph
        report.libraries, report.library_seconds = plan
        times = [(graph.timed[graph.root].own, "the code that makes the app")]
        for module, timing in graph.timed.items():
            if module.path:
                report.modules += 1
                times.append((timing.own, self._roots.shorten(module.path)))
            elif module.package in reloader_internals.OUR_PACKAGES:
                continue
            elif not module.runs_project and (module.importer or graph.root).runs_project:
                times.append((timing.whole, f"the import of {module.name}"))
        report.slowest = max(times)

    def before_module(self, module: ModuleType, path: str, is_project: bool) -> None:
        if is_project:
            is_wanted = path in self._options.edited and self._spacing.is_worth_its_cost
            self._consider(f"before {self._roots.shorten(path)}", path, is_wanted)
        elif self._forker.is_called_by_project:
            self._libraries_began.append(time.perf_counter())

    def before_step(self, source: reloader_internals.Source) -> None:
        if source.started and not self._is_over:
            path, steps = source.seen.path, source.steps[source.started : source.started + 2]
            line, *next_line = map(reloader_internals.first_line, steps)
            # The next edit is likely to be to the same statement as the last.
            edited = self._options.edited.get(path, 0)
            is_edited = line <= edited < min(next_line, default=sys.maxsize)
            is_wanted = is_edited and self._spacing.is_worth_its_cost
            self._consider(f"at {self._roots.shorten(path)}:{line}", path, is_wanted)

    def after_module(
        self, module: ModuleType, is_project: bool, error: BaseException | None
    ) -> None:
        # The forker has already popped this module, so this asks about the module's importer.
        if not self._forker.is_called_by_project:
            return
        if not is_project:
            self._spacing.note_library(time.perf_counter() - self._libraries_began.pop())
        # The end of the import has a checkpoint of its own.
        is_last = module.__name__ == self._entry or (self._is_finishing and not self._forker.depth)
        if error is None and not is_last:
            self._consider(f"after the import of {module.__name__}", None, is_wanted=False)

    def _note_held_thread(self, place: str) -> None:
        self._held_at.setdefault(place, self._host.project.inputs.position)

    def _may_hold_thread(self, place: str) -> bool:
        return (
            not self._is_over
            and self._effects.looks_unchanged
            and place not in self._options.start_at_once
        )

    def _consider(self, place: str, path: str | None, is_wanted: bool) -> None:
        """Take a checkpoint here if one is wanted or due."""
        if self._is_over or not self._forker.is_our_thread:
            return
        options = self._options
        is_clean = self._effects.looks_unchanged and not self._threads.are_others_running
        if is_clean and self._forker.looks_safe():
            self.report.last_clean_place = place
        is_wanted = is_wanted or place == options.last_clean_place or place in options.distrusted
        if is_wanted or (self._spacing.is_due and not _is_in_a_definition()):
            self._take(place, path)

    def _take(self, place: str, path: str | None) -> None:
        with (
            reloader_internals.Unobserved(),
            self._host.attributing_to_no_module(),
            self._graph.paused(),
        ):
            if place in self._options.distrusted:
                self._end(Obstacle("a worker", f"crashed after it had resumed {place}"))
            elif outcome := try_to_fork(lambda: self._fork(place)):
                self._after_fork(outcome, place, path)

    def _end(self, obstacle: Obstacle) -> None:
        self._is_over = True
        self.report.obstacle = self.report.obstacle or obstacle
        self._threads.release()

    def _fork(self, place: str) -> Forked:
        if effect := self._effects.first():
            self._end(effect)
            return None
        if self._forker.must_wait():
            return None
        is_last = place in (THE_END, AFTER_THE_LIBRARIES)
        with self._threads.forking():
            self._pools.close_idle_connections()
            self._catch_up.before_fork(self._effects)
            self._own_memory = self._forker.own_memory
            return self._forker.fork(list_libraries_for_sentry if is_last else None)

    def _after_fork(
        self, outcome: ForkedTemplate | Resumed | Obstacle, place: str, path: str | None
    ) -> None:
        self._spacing.note_fork()
        if isinstance(outcome, Obstacle):
            self.report.obstacle = self.report.obstacle or self._placed(outcome)
        elif isinstance(outcome, Resumed):
            self._catch_up.after_fork()
            self._resume(self._worker.on_resumed(outcome.value))
            self.report.last_clean_place = place
        else:
            self._catch_up.after_fork()
            self.report.obstacle, self.report.last_clean_place = None, place
            position, modules = self._host.project.inputs.position, len(self._importer.sources)
            self._worker.on_checkpoint(
                CheckpointInfo(
                    outcome, position, place, self._forker.seconds, modules, path,
                    len(self._host.kept), self._own_memory, _peak_memory(),
                )
            )  # fmt: skip
        if self._is_over:
            self._threads.release()
        elif place != THE_END:
            self._threads.watch()

    def _resume(self, options: LoadOptions) -> None:
        self._options, self._is_over = options, not options.takes_checkpoints
        self._forker.begin_process()
        self._spacing.begin_process(options.import_seconds)
        self._graph.restart_clock()
        self._held_at.clear()
        self.report = LoadReport()
        self._resumed_at = time.perf_counter()

    def _placed(self, obstacle: Obstacle) -> Obstacle:
        """Name the line that caused an obstacle which was only noticed at a checkpoint."""
        if obstacle.action == "started a thread":
            return obstacle._replace(place=self._threads.last_place)
        if obstacle == NATIVE_THREADS:
            return obstacle._replace(place=self._starters.culprit())
        with contextlib.suppress(KeyError):
            return obstacle._replace(place=self._effects.places[obstacle.action])
        return obstacle


def _is_in_a_definition() -> bool:
    """Whether the innermost running module is in a decorator's call or in a class statement.

    A checkpoint there could not take an edit to the bodies being defined, so it waits for the next
    place.
    """
    for frame, line in traceback.walk_stack(sys._getframe()):
        if frame.f_code.co_name == "<module>":
            return any(
                it.co_firstlineno <= (line or 0) <= max(end or 0 for *_, end in it.co_lines())
                for it in frame.f_code.co_consts
                if type(it) is CodeType
                and it.co_name.isidentifier()
                and it.co_name != "__annotate__"
            )
    return False


def _peak_memory() -> int:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit

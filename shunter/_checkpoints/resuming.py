"""Checkpoints for --reload: where a worker takes them, and how a fork of one catches up.

Checkpoints are numbered from 1 along the import. A thing's position is the number of checkpoints
that came before it was first used, so those up to that number are still good when it changes.
"""

import contextlib
import importlib.machinery
import os
import sys
import time
from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

from ractor_core._internal_api import Left, Resumed

from .._libraries import hosting
from .acts import Acts
from .commands import Command
from .first_request import do_what_every_first_request_does
from .forking import Forker
from .libraries import LibraryFiles
from .obstacle import Obstacle, is_asked_for_by_project
from .true_copy import is_bad_moment

THE_END = "at the end of the import"
_FILES_EDITED_LATELY = 2


class Wishes(NamedTuple):
    """What the main ractor wants of a load."""

    takes_checkpoints: bool
    # The files whose edits could not be swapped in at the end of the import, the latest last.
    edited: tuple[str, ...] = ()
    # The places from which a worker has crashed. No checkpoint is taken there, or later.
    distrusted: frozenset[str] = frozenset()
    # The last place where the previous load could have left a checkpoint, if not the end.
    last_chance: str | None = None

    @property
    def edited_lately(self) -> tuple[str, ...]:
        return self.edited[-_FILES_EDITED_LATELY:]


class Taken(NamedTuple):
    left: Left
    position: int
    place: str
    # How long the import takes to get there.
    seconds: float
    # The project file that it lies in, or just before.
    path: str | None
    # How many objects `reloader.keep` had made.
    kept: int


class Refusal(NamedTuple):
    """Why a checkpoint cannot be brought up to date."""

    reason: str
    position: int
    # A file does not compile. Once it does, this checkpoint may well be good again.
    is_broken: bool = False


@dataclass
class Account:
    """What this worker's part of the import took its time for."""

    obstacle: Obstacle | None = None
    last_chance: str | None = None
    # Its seconds and its name.
    heaviest_library: tuple[float, str] = 0, ""
    import_seconds: float = 0
    startup_seconds: float = 0


class Checkpoints(hosting.Listener):
    def __init__(
        self,
        host: hosting.Host,
        entry: str,
        wishes: Wishes,
        on_taken: Callable[[Taken], None],
        on_resumed: Callable[[Any], Wishes],
    ) -> None:
        """`on_resumed` is called in each fork, and returns only if that is to go on."""
        self.account = Account()
        self._host, self._roots, self._importer = host, host.roots, host.project.importer
        self._wishes, self._on_taken, self._on_resumed = wishes, on_taken, on_resumed
        self._bodies = host.bodies
        self._bodies.usage.begin(in_any_thread=True)  # first, for it may import
        self._forker = Forker(self._bodies.index)
        self._inputs = host.project.inputs
        self._libraries = LibraryFiles(host)
        self._commands: list[tuple[int, Command]] = []
        self._acts = Acts(host.roots, self._bodies.usage.has_run, self._note_command)
        self._is_over = not wishes.takes_checkpoints
        self._spaces_by_time = True
        # For each source: the position of its reading, and then that of each step.
        self._positions: dict[hosting.Source, list[int]] = {}
        self._logs: dict[str, int] = {}
        self._folder = os.curdir
        self._resumed_at = time.perf_counter()
        self._libraries_began: list[float] = []
        self._importer.runs_in_steps = lambda name, path: (
            not self._is_over and (name == entry or path in self._wishes.edited)
        )
        # First, so that the others find the process as it is when the import goes on.
        self._listeners = [self, self._forker, self._acts]
        self._importer.listeners[:0] = self._listeners

    def finish(self, has_loaded: bool) -> None:
        if has_loaded and not self._is_over:
            with self._host.starting():
                do_what_every_first_request_does()
                self._take(THE_END, None)
        self.account.import_seconds = time.perf_counter() - self._resumed_at
        self._is_over = True
        for listener in self._listeners:
            self._importer.listeners.remove(listener)
        self._bodies.usage.end()
        for part in (self._acts, self._libraries, self._forker):
            part.close()

    @property
    def _position(self) -> int:
        return self._inputs.position

    def _note_command(self, command: Command) -> None:
        self._commands.append((self._position, command))

    def before_module(self, module: ModuleType, path: str, is_project: bool) -> None:
        if is_project:
            is_wanted = path in self._wishes.edited_lately
            self._consider(f"before {self._roots.shorten(path)}", path, is_wanted)
        elif self._forker.is_called_by_project:
            self._libraries_began.append(time.perf_counter())

    def before_reading(self, source: hosting.Source) -> None:
        self._positions[source] = [self._position]

    def before_step(self, source: hosting.Source) -> None:
        if source.started:
            path, line = source.seen.path, hosting.first_line(source.steps[source.started])
            is_wanted = path in self._wishes.edited_lately and self._forker.is_due(is_wanted=True)
            self._consider(f"at {self._roots.shorten(path)}:{line}", path, is_wanted)
        self._positions[source].append(self._position)

    def after_module(
        self, module: ModuleType, is_project: bool, error: BaseException | None
    ) -> None:
        if not is_project and self._forker.is_called_by_project:
            seconds = time.perf_counter() - max(self._libraries_began.pop(), self._resumed_at)
            if seconds > self.account.heaviest_library[0] and is_asked_for_by_project(self._roots):
                self.account.heaviest_library = seconds, module.__name__
            if error is None:
                place = f"after the import of {module.__name__}"
                self._consider(place, None, self._forker.is_heavy(seconds))

    def _consider(self, place: str, path: str | None, is_wanted: bool) -> None:
        if self._is_over:
            return
        wishes = self._wishes
        if self._acts.looks_unchanged and self._forker.looks_unchanged():
            self.account.last_chance = place
        is_wanted = is_wanted or place == wishes.last_chance or place in wishes.distrusted
        if is_wanted or (self._spaces_by_time and self._forker.is_due()):
            self._take(place, path)

    def _take(self, place: str, path: str | None) -> None:
        with hosting.Quiet(), self._host.aside():
            if place in self._wishes.distrusted:
                self._end(Obstacle("a worker", f"crashed that had resumed {place}"))
            elif act := self._acts.first():
                self._end(act)
            elif not is_bad_moment():
                self._fork(place, path)

    def _end(self, obstacle: Obstacle) -> None:
        self._is_over = True
        self.account.obstacle = self.account.obstacle or obstacle

    def _fork(self, place: str, path: str | None) -> None:
        self._libraries.note_modules()
        self._logs = self._acts.logs()
        with contextlib.suppress(OSError):
            self._folder = os.getcwd()
        self._acts.made[:] = filter(os.path.isdir, self._acts.made)
        seconds = self._forker.seconds
        outcome = self._forker.fork(is_last=place == THE_END)
        if isinstance(outcome, Obstacle):
            if outcome.deed == "started a thread":
                outcome = outcome._replace(place=self._acts.place_of_thread)
            self.account.obstacle = self.account.obstacle or outcome
            return
        self._inputs.position += 1
        if isinstance(outcome, Resumed):
            self._wishes = self._on_resumed(outcome.value)
            self._is_over = not self._wishes.takes_checkpoints
            # A file that is saved again and again would only have them thrown away each time.
            self._spaces_by_time = path not in self._wishes.edited_lately
            self._forker.begin_process()
            self.account = Account()
            self._resumed_at = time.perf_counter()
        else:
            self.account.obstacle = self.account.last_chance = None
            kept = len(self._host.kept)
            self._on_taken(Taken(outcome, self._position, place, seconds, path, kept))

    def catch_up(self, suspects: Container[str] | None) -> Refusal | None:
        """In a fork: make the code that of the files as they are now. Whoever has just looked at
        all of the project's modules can name the `suspects`, outside which none has changed."""
        refusal = next(self._changed_data(), None) or self._swap(suspects)
        return refusal or next(self._upgrades(), None)

    def confirm(self) -> Refusal | None:
        """In a fork, once the worker before it has shut down, for that may have written too."""
        with contextlib.suppress(OSError):  # it may have been removed and made again
            os.chdir(self._folder)
        for position, command in self._commands:
            if not self._acts.commands.says_the_same(command):
                return Refusal(f"`{command.name}` has another output", position)
        for path, inode in self._logs.items():
            if (hosting.signature(path) or (0, 0, 0, 0))[3] != inode:
                return Refusal(f"{self._roots.shorten(path)} is another file", self._position - 1)
        for folder in self._acts.made:  # a library's exit handler may have removed its own
            with contextlib.suppress(OSError):
                os.makedirs(folder, 0o700, exist_ok=True)
        self._forget_listings()
        return next(self._changed_data(), None)

    def _changed_data(self) -> Iterator[Refusal]:
        for position, path in self._inputs.changed_data(self._importer.sources):
            yield Refusal(f"the import looked at {self._roots.shorten(path)}", position)

    def _upgrades(self) -> Iterator[Refusal]:
        for position, path in self._libraries.changed():
            yield Refusal(f"a library has changed ({path})", position)

    def _swap(self, suspects: Container[str] | None) -> Refusal | None:
        for source in hosting.outdated_sources(self._importer, suspects):
            positions, name = self._positions[source], self._roots.shorten(source.seen.path)
            try:
                hosting.catch_up(self._bodies, source)
            except SyntaxError:
                return Refusal(f"{name} does not compile", positions[0], is_broken=True)
            except hosting.StepDiffers as error:
                step = min(error.step + 1, len(positions) - 1) if error.step > 0 else 0
                return Refusal(f"in {name}, {error}", positions[step])
            except hosting.Unswappable as error:
                return Refusal(f"in {name}, {error}", self._position - 1)
            self._inputs.renew(source.seen)
        return None

    def _forget_listings(self) -> None:
        """importlib.invalidate_caches() would have the libraries' folders listed again too."""
        for folder, finder in list(sys.path_importer_cache.items()):
            if finder is None:
                del sys.path_importer_cache[folder]
            elif type(finder) is importlib.machinery.FileFinder and not hosting.is_installed(
                folder
            ):
                finder.invalidate_caches()

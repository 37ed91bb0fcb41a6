"""Bringing a fork of a checkpoint up to date with the files, or saying how far to go back."""

import contextlib
import importlib.machinery
import os
import sys
from collections import defaultdict
from collections.abc import Container, Iterator

from .._libraries import reloader_internals
from .commands import CapturedCommand
from .libraries import LibraryFiles
from .messages import Refusal
from .side_effects import SideEffects


class CatchUp(reloader_internals.Listener):
    """Records what the import uses, so that a checkpoint's fork can compare it with the files."""

    def __init__(self, host: reloader_internals.Host) -> None:
        self._roots, self._bodies = host.roots, host.bodies
        self._importer, self._inputs = host.project.importer, host.project.inputs
        self._libraries = LibraryFiles(host)
        self._commands: list[tuple[int, CapturedCommand]] = []
        self._read_at: dict[reloader_internals.Source, int] = {}
        # The position and line of each checkpoint in a module that can go on with a new version.
        self._inside: defaultdict[reloader_internals.Source, list[tuple[int, int]]] = defaultdict(
            list
        )
        self._logs: dict[str, int] = {}
        # With --fast: the position of the first write to each path, and what is there at the fork.
        self._written_at: dict[str, int] = {}
        self._written: dict[str, tuple[int, bool] | None] = {}
        self._folder = os.curdir

    def close(self) -> None:
        self._libraries.close()

    def note_command(self, command: CapturedCommand) -> None:
        self._commands.append((self._inputs.position, command))

    def before_reading(self, source: reloader_internals.Source) -> None:
        self._read_at[source] = self._inputs.position

    def before_fork(self, effects: SideEffects) -> None:
        self._libraries.note_modules()
        self._logs = effects.logs()
        self._written_at = dict.fromkeys(effects.written, self._inputs.position) | self._written_at
        self._written = {path: _identity(path) for path in self._written_at}
        with contextlib.suppress(OSError):
            self._folder = os.getcwd()
        effects.made[:] = filter(os.path.isdir, effects.made)

    def after_fork(self) -> None:
        """Count the checkpoint that has just been taken."""
        self._inputs.position = self._bodies.usage.position = position = self._inputs.position + 1
        lines = {source: it.line for source, it in reloader_internals.suspensions(self._importer)}
        for source in self._read_at:
            if source.is_running and source.is_stepped:
                step = source.steps[source.started - source.is_in_a_step]
                lines[source] = reloader_internals.first_line(step)
        for source, line in lines.items():
            self._inside[source].append((position, line))

    def update(self, suspects: Container[str] | None) -> Refusal | None:
        """Update the loaded code to the current files, or return why this checkpoint cannot be
        used.

        A caller that has just checked all of the project's modules can pass those that may have
        changed as `suspects`.
        """
        refusals = [*self._changed_data(), *self._swap(suspects)]
        if not refusals:
            return next(self._upgrades(), None)
        is_broken = any(it.is_broken for it in refusals)
        return min(refusals, key=lambda it: it.position)._replace(is_broken=is_broken)

    def confirm(self, effects: SideEffects) -> Refusal | None:
        """Check the inputs again, since the previous worker may have written as it shut down."""
        with contextlib.suppress(OSError):  # it may have been removed and made again
            os.chdir(self._folder)
        for position, command in self._commands:
            if not effects.commands.says_the_same(command):
                return Refusal(f"`{command.name}` now gives a different result", position)
        for path, inode in self._logs.items():
            if (reloader_internals.signature(path) or (0, 0, 0, 0))[3] != inode:
                reason = f"{self._roots.shorten(path)} has been moved or replaced"
                return Refusal(reason, self._inputs.position - 1)
        for folder in effects.made:  # a library's exit handler may have removed its own
            with contextlib.suppress(OSError):
                os.makedirs(folder, 0o700, exist_ok=True)
        _forget_listings()
        return next(self._changed_data(), None)

    def _changed_data(self) -> Iterator[Refusal]:
        for position, path in self._inputs.changed_data(self._importer.sources):
            yield Refusal(f"the import looked at {self._roots.shorten(path)}", position)
        for path, position in self._written_at.items():
            then, now = self._written[path], _identity(path)
            if then and now not in (then, (then[0], True)):
                name = self._roots.shorten(path)
                yield Refusal(f"{name}, which the import wrote, was removed or replaced", position)

    def _upgrades(self) -> Iterator[Refusal]:
        for position, path in self._libraries.changed():
            yield Refusal(f"a library has changed ({path})", position)

    def _swap(self, suspects: Container[str] | None) -> Iterator[Refusal]:
        """Update each changed module, and yield a refusal for each that cannot be updated.

        It goes in the order of import, so that no file is compiled that will have to run again.
        """
        limit = self._inputs.position
        for source in reloader_internals.outdated_sources(self._importer, suspects):
            if self._read_at[source] < limit and (refusal := self._swap_one(source)):
                limit = min(limit, refusal.position)
                yield refusal

    def _swap_one(self, source: reloader_internals.Source) -> Refusal | None:
        path = source.seen.path
        name = self._roots.shorten(path)
        try:
            reloader_internals.catch_up(self._importer, self._bodies, source)
        except SyntaxError:
            return Refusal(f"{name} does not compile", self._read_at[source], is_broken=True)
        except reloader_internals.Unswappable as error:
            line = reloader_internals.first_changed_line(source, error)
            position = self._position_before(source, error, line)
            return Refusal(f"in {name}, {error}", position, edit=(path, line))
        self._inputs.renew(source.seen)
        return None

    def _position_before(
        self, source: reloader_internals.Source, error: Exception, line: int
    ) -> int:
        """Return the latest checkpoint that may take this edit. It will check for itself."""
        now, read_at = self._inputs.position, self._read_at[source]
        inside = dict(self._inside[source])
        if isinstance(error, reloader_internals.StepDiffers):
            # Those in the same statement as this one would refuse for the same reason.
            line = min(line, inside.get(now, line + 1) - 1)
            return max((it for it in inside if it < now and inside[it] <= line), default=read_at)
        if isinstance(error, reloader_internals.HasRun):
            first_run = self._bodies.usage.first_run(error.code)
            if first_run is not None:
                return min(first_run, now - 1)
        # Trying one after another would take longer than running a little more again.
        return min((read_at + now) // 2, now - 1)


def _identity(path: str) -> tuple[int, bool] | None:
    """Return a file's inode and whether it has content. SQLite makes a lost database again, empty,
    and the system may give that the same inode."""
    seen = reloader_internals.signature(path)
    return seen and (seen[3], seen[2] > 0)


def _forget_listings() -> None:
    """Clear importlib's cached listings of the project's folders.

    `importlib.invalidate_caches()` would have the libraries' folders listed again too.
    """
    for folder, finder in list(sys.path_importer_cache.items()):
        if finder is None:
            del sys.path_importer_cache[folder]
        elif type(finder) is importlib.machinery.FileFinder and not reloader_internals.is_installed(
            folder
        ):
            finder.invalidate_caches()

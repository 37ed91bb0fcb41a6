"""Keeping the record of watched files in step with what the workers and checkpoints have read."""

from collections.abc import Callable, Sequence

from .._config.project import extend_path_from_pth_files
from .._config.settings import Settings
from .._libraries import reloader_internals
from .._reloading.changes import Changes
from .._reloading.watch_rules import WatchRules


class WatchedFiles:
    def __init__(self, settings: Settings, read_reports: Callable[[], None]) -> None:
        self._settings = settings
        self.rules = WatchRules(settings)
        self._states = reloader_internals.watched_file_states()
        self.changes = Changes(self._states, self.rules.roots, self.rules, read_reports)
        # Every path that has changed since the server started. The record has each module that a
        # checkpoint has read, so a fork of a checkpoint need not look at any other.
        self.ever_changed: set[str] = set()
        # The Python files that no worker has read, but that a child process of the app may have.
        self.run_by_children: set[str] = set()
        # The paths that workers have read, by the position of the latest checkpoint at the time.
        self._read_at: dict[int, set[str]] = {}
        self._watch_named_files()

    def folders(self) -> set[str]:
        return set(filter(self.rules.roots.has_folder, self._states.folders()))

    def note(self, observations: Sequence[reloader_internals.Observation], position: int) -> None:
        """Record what a worker has read. `position` is that of the latest checkpoint."""
        paths = {it.path for it in observations}
        self._states.add(observations)
        self._read_at.setdefault(position, set()).update(paths)
        self.run_by_children -= paths

    def forget_what_was_read_after(self, position: int) -> None:
        """Stop watching the files that were read only after the latest checkpoint.

        Call it when the last worker has left. Its successor reads those files again, perhaps after
        it has generated them, so their old observations would cause a second reload.
        """
        later = [self._read_at.pop(it) for it in list(self._read_at) if it >= position]
        self._states.forget(
            path
            for path in set().union(*later)
            if not any(path in it for it in self._read_at.values())
            and not self.rules.needs_new_process(path)
        )
        self._states.forget_writes()

    def watch_all_python_files(self, position: int) -> None:
        """Watch every Python file, as uvicorn does, since we cannot see what a child imports."""
        unknown = [it for it in self.rules.python_files() if not self._states.had_content(it)]
        self.note(list(map(reloader_internals.see_file, unknown)), position)
        self.run_by_children.update(unknown)

    def note_reload(self, changed: set[str]) -> str | None:
        """Record that a reload begins for these paths. Return the reason if it must start cold."""
        self.ever_changed |= changed
        # No worker will report the files that only the command line names.
        named = sorted(filter(self.rules.needs_new_process, changed))
        self._states.add(map(reloader_internals.see_file, named))
        if named:
            return f"{self.rules.roots.shorten(named[0])} is named on the command line"
        return None

    def find_the_project_again(self) -> None:
        """Call this after an installation, because `pip install -e` adds a folder."""
        extend_path_from_pth_files()
        self.rules.close()
        self.rules = self.changes.rules = WatchRules(self._settings)
        self.changes.roots = self.rules.roots
        self._watch_named_files()

    def _watch_named_files(self) -> None:
        self._states.add(map(reloader_internals.see_file, self.rules.named_files()))

    def close(self) -> None:
        self.rules.close()
        self._states.close()

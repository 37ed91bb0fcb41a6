"""Which changes cause a reload, by --reload-dir, --reload-include and --reload-exclude."""

import contextlib
import os
from pathlib import Path

from .._config.project import project_folders
from .._config.settings import Settings
from .._libraries import reloader_internals
from .._uvicorn import ReloadFilter


class WatchRules:
    def __init__(self, settings: Settings) -> None:
        options = settings.uvicorn_options
        self._filter = ReloadFilter(settings.app, options)
        self._excludes = [it for it in self._filter.excludes if not os.path.isdir(it)]
        self._includes = self._filter.includes
        named = self._filter.folders
        # Code outside the watched folders causes no reload, but is brought up to date by one.
        self.roots = reloader_internals.Roots([*project_folders(settings.app_dir), *named])
        self._watched = reloader_internals.Roots(named) if options["reload_dirs"] else self.roots
        env_file = options["env_file"]
        self._env_file = os.path.abspath(env_file) if env_file else None
        # Of every folder in which a file that matches --reload-include may turn up.
        self._listings = (
            reloader_internals.watched_file_states()
            if self._includes
            else reloader_internals.FileStates()
        )

    def matters(self, path: str) -> bool:
        """Whether a change to this path causes a reload.

        The path is one that the code was loaded from, or that `needs_new_process` accepts.
        """
        if path == self._env_file:
            return True
        if path not in self._watched and not self._watched.has_folder(path):
            return self._watched is self.roots  # the import read it, and nothing was narrowed
        if path.endswith(".py"):
            return self._filter.accepts(Path(path))
        return self._is_included(path) or not (
            any(Path(path).is_relative_to(folder) for folder in self._filter.excluded_folders)
            or any(map(Path(path).match, self._excludes))
        )

    def needs_new_process(self, path: str) -> bool:
        """Whether the user has named this file, of which we cannot know who depends on it."""
        return path == self._env_file or self._is_included(path)

    def _is_included(self, path: str) -> bool:
        return (
            bool(self._includes)
            and not path.endswith(".py")
            and path in self._watched
            and self._filter.accepts(Path(path))
        )

    def named_files(self) -> list[str]:
        """Return the --env-file and all that match --reload-include. Call it once."""
        files = [self._env_file] if self._env_file else []
        return files + (self._scan(list(self._watched.folders)) if self._includes else [])

    def new_named_files(self) -> list[str]:
        """Return the files that match --reload-include in each folder whose listing has changed."""
        changed = self._listings.changed()
        self._listings.forget(changed)
        return self._scan(list(changed))

    def python_files(self) -> list[str]:
        """Return every Python file of the watched folders, whether it is imported or not."""
        files: list[str] = []
        for top in self._watched.folders:
            for folder, folders, names in os.walk(top):
                folders[:] = [it for it in folders if self._watched.has_folder(f"{folder}/{it}")]
                files += (f"{folder}/{it}" for it in names if it.endswith(".py"))
        return files

    def _scan(self, folders: list[str]) -> list[str]:
        """Go through these folders, and through those below them that are new."""
        files = []
        for folder in folders:
            self._listings.note(reloader_internals.see_listing(folder))
            with contextlib.suppress(OSError), os.scandir(folder) as entries:
                for entry in entries:
                    if not entry.is_dir(follow_symlinks=False):
                        files += [entry.path] if self._is_included(entry.path) else []
                    elif self._watched.has_folder(entry.path):
                        folders += [] if self._listings.has_listing(entry.path) else [entry.path]
        return files

    def close(self) -> None:
        self._listings.close()

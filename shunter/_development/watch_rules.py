"""Which changes cause a reload, by --reload-dir, --reload-include and --reload-exclude."""

import os
from collections.abc import Iterator
from pathlib import Path

from .._config.project import project_folders
from .._config.settings import Settings
from .._libraries import hosting
from .._uvicorn import ReloadFilter


class WatchRules:
    def __init__(self, settings: Settings) -> None:
        options = settings.uvicorn_options
        self._filter = ReloadFilter(settings.app, options)
        self._excludes = [it for it in self._filter.excludes if not os.path.isdir(it)]
        self._includes = self._filter.includes
        named = self._filter.folders
        # Code outside the watched folders causes no reload, but is brought up to date by one.
        self.roots = hosting.Roots([*project_folders(settings.app_dir), *named])
        self._watched = hosting.Roots(named) if options["reload_dirs"] else self.roots
        env_file = options["env_file"]
        self._env_file = os.path.abspath(env_file) if env_file else None

    def matters(self, path: str) -> bool:
        """For a path that the code was loaded from, or that `needs_new_process` names."""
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

    def folders_to_watch(self) -> set[str]:
        """Those where a file that matches --reload-include may turn up."""
        return set(hosting.subfolders(self._watched)) if self._includes else set()

    def named_files(self) -> Iterator[str]:
        if self._env_file is not None:
            yield self._env_file
        for folder in self.folders_to_watch():
            with os.scandir(folder) as entries:
                yield from (
                    it.path for it in entries if it.is_file() and self._is_included(it.path)
                )

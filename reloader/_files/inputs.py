"""The record of every path that the loaded code depends on, apart from installed libraries."""

import contextlib
import linecache
import os
import threading
import time
from collections.abc import Callable, Container, Iterator
from types import FrameType

from .._hooks import module_of
from .background import StartupReaders
from .caching import (
    Kept,
    TemplateEngines,
    cached_functions,
    is_usually_kept,
    self_reloading_template,
)
from .observing import (
    Observer,
    Use,
    disable_stat_hooks,
    enable_stat_hooks,
    forget_resolved_paths,
    observe,
    watch_for_misses,
)
from .roots import Roots, is_installed
from .states import (
    FileSeen,
    FileStates,
    NameSeen,
    Observation,
    WrittenByApp,
    see_data,
    see_file,
    see_listing,
    see_name,
    see_name_or_link,
)

# Reads this close together are one, as when two classes of settings share a file.
_ONE_READ_SECONDS = 0.1


class _ImportDepth(threading.local):
    imports = 0


class Inputs(Observer):
    """Records the paths that an import or the startup uses.

    With `follows_requests`, it also records the files that a request reads and then caches.
    """

    def __init__(
        self, roots: Roots, follows_requests: bool, states: FileStates | None = None
    ) -> None:
        # A change to one of these calls for a reload.
        self.states = states or FileStates()
        # A change to one of these causes no reload, but the next reload must not resume from a
        # checkpoint that has used the old version.
        self._passive = FileStates()
        # The number of checkpoints taken so far, and that number at each path's first use.
        self.position = 0
        self.positions: dict[str, int] = {}
        # Called with each observation that is new in `states`.
        self.on_observation: Callable[[Observation], None] | None = None
        # Called for every relevant use, with the path and whether it was a search for a module.
        self.on_use: Callable[[str, bool], None] | None = None
        # The Python files that an import or the startup has read as text.
        self.quoted: set[str] = set()
        # The paths that only requests have used, and only through these engines.
        self.templates: set[str] = set()
        self.template_engines = TemplateEngines()
        # For each template that has not been found so far, the paths at which it was sought.
        self._sought: dict[str, set[str]] = {}
        # When a request first read each file that counts only because of its name.
        self._kept_by_name: dict[str, float] = {}
        self._startup_readers = StartupReaders(roots)
        self._roots = roots
        self._follows_requests = follows_requests
        self._startups = 0
        self._here = _ImportDepth()
        # Logs and databases, which go on changing without being opened again.
        self._never: set[str] = set()
        observe(self)
        if follows_requests:
            watch_for_misses(self)

    def begin_startup(self) -> None:
        self._startups += 1
        enable_stat_hooks()

    def end_startup(self) -> None:
        self._startups -= 1
        disable_stat_hooks()

    def ignore_background_reads(self, lifespan: object) -> None:
        """Stop watching the files that only a task or thread which outlives the startup has read.

        `lifespan` is the task that has run the startup itself.
        """
        for path in self._startup_readers.take_background_files(lifespan):
            self._stop_watching(path)

    def begin_import(self) -> None:
        forget_resolved_paths()
        self._here.imports += 1
        if self._here.imports == 1:
            enable_stat_hooks()

    def end_import(self) -> None:
        forget_resolved_paths()
        self._here.imports -= 1
        if not self._here.imports:
            disable_stat_hooks()
            cached_functions.note_new_code()

    @property
    def is_starting(self) -> bool:
        return bool(self._startups)

    def note_search(self, names: list[NameSeen]) -> None:
        is_ours = names[0].path in self._roots
        for seen in names:
            if is_ours:
                self._note_used(seen, is_search=True)
            else:
                self.note_passive(seen)

    def note_use(self, path: str, use: Use, caller: FrameType) -> None:
        is_loading = self._startups or self._here.imports
        is_ours = self._roots.has_folder(path) if use.is_listing else path in self._roots
        if use.is_write:
            if use is not Use.WRITTEN:
                self._never.add(path)
            # A request that writes to a module is an editor's save, and not the app's own data.
            if (is_ours or self.states.knows(path)) and (is_loading or not path.endswith(".py")):
                self._stop_watching(path)
        elif path in self._never or (
            not is_ours and is_installed(path if use.is_listing else os.path.dirname(path))
        ):
            return
        elif is_loading:
            self._note_while_loading(path, use, caller, is_ours)
        elif self._follows_requests:
            self._note_while_serving(path, use, caller, is_ours)

    def _note_while_loading(self, path: str, use: Use, caller: FrameType, is_ours: bool) -> None:
        is_code = use is Use.READ and path.endswith(".py")
        if is_code and not is_ours and "importlib" in module_of(caller):
            return  # a library outside site-packages
        if is_code:
            self.quoted.add(path)
        elif use is Use.READ and not self._here.imports and not is_usually_kept(path):
            self._startup_readers.note(path, is_new=path not in self.positions)
        if is_ours or use is Use.READ:
            self._note_used(_observation_of(path, use))
        else:
            self.note_passive(_observation_of(path, use))
        if use is Use.SCANNED and self._startups:
            with contextlib.suppress(OSError), os.scandir(path) as entries:
                for entry in filter(os.DirEntry.is_file, entries):
                    self.note_passive(see_file(entry.path))

    def _note_while_serving(self, path: str, use: Use, caller: FrameType, is_ours: bool) -> None:
        if use is Use.SEARCHED and is_ours:
            return self._note_used(see_listing(path))
        if use is Use.READ and is_ours and path.endswith(".py"):  # as runpy and exec() read code
            is_known = self.states.had_content(path)
            return None if is_known else self._note_used(see_data(path))
        if (template := self_reloading_template(caller)) is None:
            return self._note_if_kept(path, use, caller, is_ours)
        if not os.path.isfile(path):
            return self._sought.setdefault(template, set()).add(path)
        # The engine checks only the file that it has found, and not one that would override it.
        for missing in self._sought.pop(template, set()) - {path}:
            self._note_if_kept(missing, Use.SOUGHT, caller, missing in self._roots)
        return None

    def _note_if_kept(self, path: str, use: Use, caller: FrameType, is_ours: bool) -> None:
        kept = self.template_engines.who_keeps(caller)
        if kept is not None:
            self._kept_by_name.pop(path, None)
        elif not is_usually_kept(path) or not (is_ours or self._roots.lies_below(path)):
            return None
        elif use is Use.READ and self._is_read_again(path):
            return self._stop_watching(path)
        if kept is not Kept.BY_AN_ENGINE:
            self.templates.discard(path)
        elif path not in self.positions:
            self.templates.add(path)
        seen = _observation_of(path, use)
        if isinstance(seen, FileSeen) or seen == NameSeen(path, exists=False):
            seen = see_data(path)
        return self._note_used(seen)

    def _is_read_again(self, path: str) -> bool:
        """Return whether a file that we took for cached, because of its name, is read again."""
        now = time.monotonic()
        if path not in self.positions:
            self._kept_by_name[path] = now
        return now - self._kept_by_name.get(path, now) > _ONE_READ_SECONDS

    def _stop_watching(self, path: str) -> None:
        """Stop reloading for a file that the application writes, or reads anew each time."""
        folder = os.path.dirname(path)
        paths = [path, folder] if self.states.has_listing(folder) else [path]
        self._passive.add(self.states.observations_of(paths))
        self.note(WrittenByApp(path))

    def _note_used(self, observation: Observation, is_search: bool = False) -> None:
        self.note(observation)
        if self.on_use is not None:
            self.on_use(observation.path, is_search)

    def forget(self, paths: set[str]) -> None:
        self.states.forget(paths)
        self._passive.forget(paths)
        self.quoted -= paths
        self.templates -= paths
        for path in paths:
            self.positions.pop(path, None)
            linecache.cache.pop(path, None)

    def renew(self, seen: FileSeen) -> None:
        """Record that the loaded code now matches this version of its file."""
        self.states.forget([seen.path])
        self.note(seen)
        self.note(see_name(seen.path))  # only this tells a change of case from an empty edit
        cached_functions.note_new_code()

    def note(self, observation: Observation) -> None:
        if not isinstance(observation, WrittenByApp):
            self.positions.setdefault(observation.path, self.position)
        if self.states.note(observation) and self.on_observation is not None:
            self.on_observation(observation)

    def note_passive(self, observation: Observation) -> None:
        """Record a path whose change invalidates later checkpoints, but causes no reload."""
        if self._startups:  # nothing goes on from any later point
            self.positions.setdefault(observation.path, self.position)
            self._passive.note(observation)

    def changed_data(self, modules: Container[str]) -> Iterator[tuple[int, str]]:
        """Yield the position and path of each input that has changed, the earliest first. The
        files of `modules` are left to whoever compares code, unless they were read as text too."""

        def is_data(path: str) -> bool:
            return path not in modules or path in self.quoted

        changed = self.states.changed(is_data) | self._passive.changed(is_data)
        yield from sorted((self.positions.get(path, 0), path) for path in changed)


def _observation_of(path: str, use: Use) -> Observation:
    if use.is_listing:
        return see_listing(path)
    if use is Use.READ and not os.path.isdir(path):
        return see_file(path)
    return see_name_or_link(path)

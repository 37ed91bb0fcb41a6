"""Which paths the loaded code depends on, so that a change to one calls for a reload."""

import linecache
import os
import threading
from collections.abc import Callable
from types import FrameType

from .._tapping import module_of
from .observing import Observer, Use, look_closely, observe, stop_looking_closely
from .roots import Roots, is_installed
from .stamps import (
    DataSeen,
    Disowned,
    FileSeen,
    NameSeen,
    Sighting,
    Stamps,
    see_file,
    see_listing,
    see_name,
)

# Requests send these on as they are, and so keep none in memory.
_STATIC_ASSETS = (
    ".css", ".js", ".mjs", ".map", ".wasm", ".png", ".jpg", ".jpeg", ".gif", ".svg", ".webp",
    ".avif", ".ico", ".woff", ".woff2", ".ttf", ".otf", ".eot", ".mp3", ".mp4", ".ogg", ".wav",
    ".webm", ".pdf",
)  # fmt: skip


class _Threads(threading.local):
    imports = 0


class Inputs(Observer):
    """All that an import or the startup uses counts. Of what is used later, only the project's
    files that are read do, and only if it `follows_requests`."""

    def __init__(self, roots: Roots, follows_requests: bool) -> None:
        self.stamps = Stamps()
        # Told of what is new in `stamps`.
        self.on_sighting: Callable[[Sighting], None] | None = None
        # Told of every use that counts: the path, and whether it was a search for a module.
        self.on_use: Callable[[str, bool], None] | None = None
        # The Python files that an import or the startup has read as text.
        self.quoted: set[str] = set()
        self._roots = roots
        self._follows_requests = follows_requests
        self._startups = 0
        self._here = _Threads()
        # Logs and databases, which go on changing without being opened again.
        self._never: set[str] = set()
        observe(self)

    def begin_startup(self) -> None:
        self._startups += 1
        look_closely()

    def end_startup(self) -> None:
        self._startups -= 1
        stop_looking_closely()

    def begin_import(self) -> None:
        self._here.imports += 1
        if self._here.imports == 1:
            look_closely()

    def end_import(self) -> None:
        self._here.imports -= 1
        if not self._here.imports:
            stop_looking_closely()

    @property
    def is_starting(self) -> bool:
        return bool(self._startups)

    def note_search(self, names: list[NameSeen]) -> None:
        if names[0].path in self._roots:
            for seen in names:
                self._note_used(seen, is_search=True)

    def note_use(self, path: str, use: Use, caller: FrameType) -> None:
        is_loading = self._startups or self._here.imports
        is_ours = self._roots.has_folder(path) if use.is_listing else path in self._roots
        if use.is_write:
            # A request that saves code is an editor.
            if (is_ours or self.stamps.knows(path)) and (is_loading or not path.endswith(".py")):
                self._disown(path, use)
        elif path in self._never:
            return
        elif is_loading:
            if is_ours or (use is Use.READ and _is_data(path, caller)):
                self._saw_while_loading(path, use)
        elif is_ours and self._follows_requests:
            if use is Use.SEARCHED:
                self._note_used(see_listing(path))
            elif use is Use.READ and not path.lower().endswith(_STATIC_ASSETS):
                self._note_used(DataSeen(*see_file(path)))

    def _saw_while_loading(self, path: str, use: Use) -> None:
        if use is Use.READ and path.endswith(".py"):
            self.quoted.add(path)
        self._note_used(sighting_of(path, use))

    def _disown(self, path: str, use: Use) -> None:
        """What the application writes is its data. Reloading for that could go on for ever."""
        if use is not Use.WRITTEN:
            self._never.add(path)
        self.note(Disowned(path))
        if self.stamps.has_listing(folder := os.path.dirname(path)):
            self.note(Disowned(folder))

    def _note_used(self, sighting: Sighting, is_search: bool = False) -> None:
        self.note(sighting)
        if self.on_use is not None:
            self.on_use(sighting.path, is_search)

    def forget(self, paths: set[str]) -> None:
        self.stamps.forget(paths)
        self.quoted -= paths
        for path in paths:
            linecache.cache.pop(path, None)

    def renew(self, seen: FileSeen) -> None:
        """The loaded code has been made into that of this version."""
        self.stamps.forget([seen.path])
        self.note(seen)

    def note(self, sighting: Sighting) -> None:
        if self.stamps.note(sighting) and self.on_sighting is not None:
            self.on_sighting(sighting)


def _is_data(path: str, caller: FrameType) -> bool:
    """Of a file outside the project: whether it is no part of a library."""
    is_imported = path.endswith(".py") and "importlib" in module_of(caller)
    return not is_imported and not is_installed(os.path.dirname(path))


def sighting_of(path: str, use: Use) -> Sighting:
    if use.is_listing:
        return see_listing(path)
    return see_file(path) if use is Use.READ and not os.path.isdir(path) else see_name(path)

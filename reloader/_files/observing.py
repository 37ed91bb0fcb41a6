"""Seeing which paths the process uses, and how. Files that C code opens go unseen."""

import contextlib
import enum
import functools
import importlib.machinery
import linecache
import os
import sys
import weakref
from collections.abc import Mapping
from types import FrameType
from typing import Any

from .._cpython import classes_that_keep_lstat, path_tests_without_stat
from .._hooks import CallHook, Unobserved, here, module_of, part_of_importlib, subscribe
from .._registry import ListHook, MonkeyPatch
from .roots import is_installed
from .states import NameSeen, see_name


class Use(enum.Enum):
    """The ways in which the process can use a path."""

    # Its content, or its time or size.
    READ = enum.auto()
    # Only whether it is there.
    SOUGHT = enum.auto()
    LISTED = enum.auto()
    # A folder whose entries were handed to someone who may ask them for their sizes and times.
    SCANNED = enum.auto()
    # A folder that was listed for the modules in it.
    SEARCHED = enum.auto()
    WRITTEN = enum.auto()
    APPENDED = enum.auto()
    # An SQLite database, which C code will write to.
    CONNECTED = enum.auto()

    @property
    def is_listing(self) -> bool:
        return self in (Use.LISTED, Use.SCANNED, Use.SEARCHED)

    @property
    def is_write(self) -> bool:
        return self in (Use.WRITTEN, Use.APPENDED, Use.CONNECTED)


class Observer:
    """Base class for objects that `observe` notifies of each use of a path."""

    def note_use(self, path: str, use: Use, caller: FrameType) -> None: ...

    def note_search(self, names: list[NameSeen]) -> None:
        """An import is about to look in a folder, and these paths decide what it finds."""


_observers: list[weakref.ref[Observer]] = []
# For each path that it writes: the argument that has it, and the one with a folder's descriptor.
_WRITE_EVENTS: dict[str, Mapping[int, int | None]] = {
    "os.rename": {0: 2, 1: 3}, "os.link": {1: 3}, "os.symlink": {1: 2}, "os.truncate": {0: None},
    "os.chmod": {0: 2}, "os.chown": {0: 3}, "os.utime": {0: 3},
}  # fmt: skip
_MACHINE = ("/proc/", "/sys/", "/dev/")
# These modules look through all of sys.path, for modules or for the metadata of plugins.
_IMPORT_SYSTEM = ("importlib", "_frozen_importlib", "pkg_resources", "zipimport")
_RESOLVE_LINKS = {"realpath", "_joinrealpath"}
_ASK_ONLY_FOR_A_NAME = {
    "exists", "lexists", "isfile", "isdir", "islink", "is_file", "is_dir", "is_symlink",
    "resolve", "samefile", "ismount", "select_exists", *_RESOLVE_LINKS,
}  # fmt: skip
# The paths that `realpath` has looked at for the running module. `inspect.stack()` resolves the
# path of every loaded module, and so looks at the same folders thousands of times.
_resolved: set[str] = set()


def observe(observer: Observer) -> None:
    """Notify an observer of each use of a path, for as long as the observer lives."""
    _install()
    if not _observers:  # Python asks the path hooks about a missing folder only once
        for folder in [it for it, finder in sys.path_importer_cache.items() if finder is None]:
            del sys.path_importer_cache[folder]
    _find_spec_patch.open()
    _path_hook.open()
    _observers.append(weakref.ref(observer, _remove))


def stop_observing(observer: Observer) -> None:
    for reference in [it for it in _observers if it() is observer]:
        _remove(reference)


def _remove(observer: weakref.ref[Observer]) -> None:
    _observers[:] = [it for it in _observers if it is not observer]
    _find_spec_patch.close()
    _path_hook.close()


@functools.cache
def _install() -> None:
    subscribe("open", _on_open)
    subscribe("os.listdir", _on_listing)
    subscribe("os.scandir", _on_scan)
    subscribe("sqlite3.connect", _on_connect)
    subscribe("os.mkdir", functools.partial(_on_making_or_removing, True))
    subscribe("os.remove", functools.partial(_on_making_or_removing, False))
    subscribe("os.rmdir", functools.partial(_on_making_or_removing, False))
    for event, places in _WRITE_EVENTS.items():
        subscribe(event, functools.partial(_on_write, places))
    for abilities in (
        os.supports_dir_fd,
        os.supports_fd,
        os.supports_follow_symlinks,
        os.supports_effective_ids,
    ):
        abilities.update(hook for hook in _HOOKS if hook.patch.plain in abilities)


def note(path: object, use: Use, caller: FrameType) -> None:
    """Report one use of a path to every observer, unless the path is of no interest."""
    if not _observers or not isinstance(path, str | bytes | os.PathLike):
        return
    with contextlib.suppress(OSError, ValueError, TypeError):  # the call itself will raise it
        whole = os.path.abspath(os.fsdecode(path))
        if use.is_write:
            _resolved.clear()
        if whole.endswith(".pyc") or (whole.startswith(_MACHINE) and "/shm/" not in whole):
            return
        # A package's data is read through importlib too, and does count.
        if use is not Use.READ and module_of(caller).startswith(_IMPORT_SYSTEM):
            return
        for reference in tuple(_observers):
            if observer := reference():
                observer.note_use(whole, use, caller)


def _on_open(caller: FrameType, arguments: tuple[Any, ...]) -> None:
    path, _, flags = arguments
    if flags & (os.O_WRONLY | os.O_RDWR | os.O_CREAT):
        note(path, Use.APPENDED if flags & os.O_APPEND else Use.WRITTEN, caller)
    elif not (caller.f_back and module_of(caller.f_back) == "linecache"):
        note(path, Use.READ, caller)


def _on_listing(caller: FrameType, arguments: tuple[Any, ...]) -> None:
    use = Use.SEARCHED if module_of(caller) == "pkgutil" else Use.LISTED
    note(arguments[0] or ".", use, caller)


def _on_scan(caller: FrameType, arguments: tuple[Any, ...]) -> None:
    """Report an `os.scandir`.

    `DirEntry.stat` cannot be hooked, so the caller may use the entries' sizes and times unseen. The
    standard library's own scans only ask for names.
    """
    is_for_names = module_of(caller).partition(".")[0] in ("os", "glob", "pathlib")
    note(arguments[0] or ".", Use.LISTED if is_for_names else Use.SCANNED, caller)


def _on_connect(caller: FrameType, arguments: tuple[Any, ...]) -> None:
    database = os.fsdecode(arguments[0])
    if database and ":memory:" not in database and "mode=memory" not in database:
        note(database.removeprefix("file:").partition("?")[0], Use.CONNECTED, caller)


def _on_making_or_removing(makes: bool, caller: FrameType, arguments: tuple[Any, ...]) -> None:
    """Report a write, or only a lookup if the folder exists already or the file is gone already."""
    path = _below(arguments[-1], arguments[0])
    note(path, Use.SOUGHT if os.path.lexists(path) == makes else Use.WRITTEN, caller)


def _on_write(
    places: Mapping[int, int | None], caller: FrameType, arguments: tuple[Any, ...]
) -> None:
    for path, folder in places.items():
        note(_below(folder and arguments[folder], arguments[path]), Use.WRITTEN, caller)


def _below(descriptor: int | None, path: Any) -> Any:
    """Resolve a path that is relative to an open folder, as those of `shutil.rmtree` are."""
    if descriptor is None or descriptor < 0 or isinstance(path, int):
        return path
    folder = os.path.realpath(f"/proc/self/fd/{descriptor}")
    return os.path.join(folder.replace("/proc/", "/unknown/"), os.fsdecode(path))


def _on_stat(caller: FrameType, arguments: tuple[Any, ...]) -> None:
    if caller.f_code.co_name in _RESOLVE_LINKS and arguments and type(path := arguments[0]) is str:
        if path in _resolved:
            return
        if path.startswith(os.sep):
            _resolved.add(path)
    while module_of(caller).startswith("pathlib") and caller.f_code.co_name in ("stat", "lstat"):
        caller = caller.f_back or sys._getframe()
    if arguments and not module_of(caller).startswith(("linecache", *_IMPORT_SYSTEM)):
        is_sought = caller.f_code.co_name in _ASK_ONLY_FOR_A_NAME
        note(arguments[0], Use.SOUGHT if is_sought else Use.READ, caller)


def _on_access(caller: FrameType, arguments: tuple[Any, ...]) -> None:
    if arguments:
        note(arguments[0], Use.SOUGHT, caller)


def _on_lines(caller: FrameType, arguments: tuple[Any, ...]) -> None:
    """Report a read of source through linecache, unless it is only for a warning or a traceback."""
    is_shown = module_of(caller) == "linecache" or (
        caller.f_back is not None and caller.f_back.f_code.co_name == "getframeinfo"
    )
    if arguments and not is_shown and not str(arguments[0]).startswith("<"):
        note(arguments[0], Use.READ, caller)


class _StatHook(CallHook):
    """Reports every `os.stat` while the stat hooks are enabled. At other times it reports those
    that fail, and those by which an engine checks a template that it has cached."""

    miss_watchers = 0

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        if self.patch.users and not here.is_unobserved:
            caller = sys._getframe(1)
            if self.patch.users > self.miss_watchers or _is_checking_a_template(caller):
                with Unobserved():
                    _on_stat(caller, arguments)
        try:
            return self.patch.plain(*arguments, **options)
        except FileNotFoundError:
            if 0 < self.miss_watchers == self.patch.users and arguments and not here.is_unobserved:
                with Unobserved():
                    note(arguments[0], Use.SOUGHT, sys._getframe(1))
            raise

    def add_miss_watcher(self, step: int) -> None:
        self.miss_watchers += step
        (self.patch.open if step > 0 else self.patch.close)()


def _is_checking_a_template(caller: FrameType) -> bool:
    if (module := caller.f_globals.get("__name__")) == "genericpath" and caller.f_back:
        return caller.f_back.f_globals.get("__name__") == "jinja2.loaders"
    return module == "mako.lookup"


def watch_for_misses(observer: Observer) -> None:
    """Report lookups of missing paths for as long as the observer lives.

    A file that appears at such a path may override a template.
    """
    _STAT.add_miss_watcher(1)
    weakref.finalize(observer, _STAT.add_miss_watcher, -1)


# These functions raise no audit event. They are hooked only during an import or the startup,
# because reporting each call would slow requests down.
_STAT = _StatHook(os, "stat", _on_stat)
_HOOKS = (
    _STAT,
    CallHook(os, "lstat", _on_stat),
    CallHook(os, "access", _on_access),
    CallHook(os, "readlink", _on_access),
    *(CallHook(owner, "lstat", _on_stat) for owner in classes_that_keep_lstat()),
    *(CallHook(os.path, name, _on_access) for name in path_tests_without_stat()),
    CallHook(linecache, "getlines", _on_lines),
)


def forget_resolved_paths() -> None:
    """Report each path again, because another module or a new load may now depend on it."""
    _resolved.clear()


def enable_stat_hooks() -> None:
    forget_resolved_paths()
    for hook in _HOOKS:
        hook.patch.open()


def disable_stat_hooks() -> None:
    for hook in _HOOKS:
        hook.patch.close()


@part_of_importlib
def _find_spec(finder: Any, name: str, target: Any = None) -> Any:
    """Replace `FileFinder.find_spec`, reporting the paths that decide what an import finds.

    Every import hook ends up here, whichever loader it has given the finder.
    """
    if _observers and not here.is_unobserved and not is_installed(finder.path):
        package = see_name(f"{finder.path}{os.sep}{name.rpartition('.')[2]}")
        names = [package, see_name(f"{package.path}.py")]
        if package.exists:
            names.append(see_name(f"{package.path}{os.sep}__init__.py"))
        _tell_of_search(names)
    return _find_spec_patch.plain(finder, name, target)


def _note_missing_folder(folder: str) -> Any:
    """Report an entry of sys.path that is not a folder. Python calls this as its last path hook."""
    if not here.is_unobserved and isinstance(folder, str):
        with Unobserved():
            if not is_installed(whole := os.path.abspath(folder)):
                _tell_of_search([see_name(whole)])
    raise ImportError("not a folder", path=folder)


_find_spec_patch = MonkeyPatch(importlib.machinery.FileFinder, "find_spec", _find_spec)
_path_hook = ListHook(sys, "path_hooks", _note_missing_folder)


def _tell_of_search(names: list[NameSeen]) -> None:
    with Unobserved():
        for reference in tuple(_observers):
            if observer := reference():
                observer.note_search(names)

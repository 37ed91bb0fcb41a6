"""What the file system looked like when code was loaded, and whether it still does."""

import contextlib
import functools
import hashlib
import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from .._hooks import Unobserved

Signature = tuple[int, int, int, int]

_SECOND = 10**9
# FAT and some network mounts keep whole seconds, or even pairs of them.
_COARSE_TICK = 2 * _SECOND
_KERNEL_TICK = _SECOND // 40
# How far behind ours the clock of a mount may be, such as that of a container's host.
_CLOCK_ERROR = 3600 * _SECOND
# A larger file is not worth hashing on the mere chance that a clock is wrong.
_LARGE_BYTES = 2**24
_MISSING = (0, 0, 0, 0)
# What editors and tools leave beside a file.
_SCRATCH_PREFIXES = ("__pycache__", "#", ".#", ".DS_Store", ".goutputstream", ".nfs", ".coverage")
_SCRATCH_SUFFIXES = ("~", ".tmp", ".swp", ".swx", ".swo", ".pyc", "___jb_tmp___", "___jb_old___")


class FileSeen(NamedTuple):
    """A file that was read. The digest is there while the signature alone cannot be trusted."""

    path: str
    signature: Signature | None
    digest: bytes | None


class DataSeen(FileSeen):
    """A file that a request read. It does not count once the application has written to it."""

    __slots__ = ()


class NameSeen(NamedTuple):
    """A path of which it only mattered whether it exists."""

    path: str
    exists: bool
    # Where it leads, if it is a symbolic link and that was asked.
    link: str | None = None
    # The file system ignores case, and has the name in another one. An import does not find it.
    has_other_case: bool = False


class ListingSeen(NamedTuple):
    """A folder that was listed."""

    path: str
    names: frozenset[str]


class WrittenByApp(NamedTuple):
    """A file that the application writes. A change to it causes no reload."""

    path: str


Observation = FileSeen | DataSeen | NameSeen | ListingSeen | WrittenByApp

# Bind the real functions now, because they are hooked while the project is being imported.
_stat, _access, _readlink = os.stat, os.access, os.readlink
# When this process first met each signature of whole seconds, by the monotonic clock.
_first_met: dict[Signature, int] = {}


def signature(path: str) -> Signature | None:
    """Return a path's modification time, change time, size and inode, or None if it is missing."""
    try:
        status = _stat(path)
    except (OSError, ValueError):
        return None
    return status.st_mtime_ns, _changed_at(status), status.st_size, status.st_ino


def _changed_at(status: os.stat_result) -> int:
    if sys.platform == "win32":  # There st_ctime is the time of creation, which a save keeps.
        return max(status.st_ctime_ns, status.st_mtime_ns)
    return status.st_ctime_ns


def _is_racy(seen: Signature | None) -> bool:
    """Whether another write could still get the same timestamps.

    A mount that keeps whole seconds may have a clock of its own. Whatever that clock says, its tick
    is over once the same timestamps have been known for as long as a tick lasts.
    """
    if seen is None:
        return False
    modified, changed, size, _ = seen
    age = time.time_ns() - changed
    if modified % _SECOND == changed % _SECOND == 0 and age < _CLOCK_ERROR and size < _LARGE_BYTES:
        now = time.monotonic_ns()
        return now - _first_met.setdefault(seen, now) < _COARSE_TICK
    return abs(age) < (_KERNEL_TICK if modified % _SECOND else _COARSE_TICK)


def is_clearly_newer(path: str, source: str) -> bool:
    """Whether a file that was made from `source` was written after the last change to that.

    This goes by the time of the last change, which unlike the modification time cannot be set.
    """
    try:
        changed = _changed_at(_stat(source))
        lead = _changed_at(_stat(path)) - changed
        if lead > _CLOCK_ERROR:
            return True
        # Two mounts may have two clocks. An overlay gives only its folders one device number.
        devices = {_stat(os.path.dirname(it) or os.curdir).st_dev for it in (path, source)}
    except (OSError, ValueError):
        return False
    return len(devices) == 1 and lead > (0 if changed % _SECOND else _COARSE_TICK)


def digest_of(path: str) -> bytes:
    with Unobserved(), contextlib.suppress(OSError):
        if os.path.isfile(path):  # reading a pipe would take what is in it
            with open(path, "rb") as file:
                return hashlib.file_digest(file, "sha256").digest()
    return b""


def _listing(folder: str) -> frozenset[str]:
    try:
        with Unobserved():
            names = os.listdir(folder)
    except OSError:
        return frozenset()
    return frozenset(
        name
        for name in names
        if not name.startswith(_SCRATCH_PREFIXES) and not name.endswith(_SCRATCH_SUFFIXES)
    )


def see_file(path: str) -> FileSeen:
    """Return a file's current state.

    Call this before reading the file, so that a write in between counts as a change.
    """
    seen = signature(path)
    return FileSeen(path, seen, digest_of(path) if _is_racy(seen) else None)


def see_data(path: str) -> DataSeen:
    return DataSeen(*see_file(path))


def has_changed(seen: FileSeen) -> bool:
    return signature(seen.path) != seen.signature or (
        seen.digest is not None and digest_of(seen.path) != seen.digest
    )


def content_of(seen: FileSeen) -> bytes | None:
    """Return what the file held when it was seen, or None if it has changed since."""
    with Unobserved(), contextlib.suppress(OSError), open(seen.path, "rb", buffering=0) as file:
        content = file.read()
        return None if has_changed(seen) else content
    return None


def see_name(path: str) -> NameSeen:
    exists = _access(path, os.F_OK)
    return NameSeen(path, exists, has_other_case=exists and _has_other_case(path))


def _has_other_case(path: str) -> bool:
    folder, name = os.path.split(path)
    if name == name.swapcase() or not _access(os.path.join(folder, name.swapcase()), os.F_OK):
        return False
    now = signature(folder)
    return name not in (_listing(folder) if _is_racy(now) else _listing_at(folder, now))


@functools.lru_cache(maxsize=64)
def _listing_at(folder: str, version: Signature | None) -> frozenset[str]:
    return _listing(folder)


def see_name_or_link(path: str) -> NameSeen:
    try:
        link = _readlink(path)
    except (OSError, ValueError):  # Windows raises the latter for a file that OneDrive keeps.
        return see_name(path)
    return see_name(path)._replace(link=link)


def see_listing(folder: str) -> ListingSeen:
    return ListingSeen(folder, _listing(folder))


def see_again(observations: Iterable[Observation]) -> list[Observation]:
    """Return the same kinds of observation, of the paths as they are now."""
    found: list[Observation] = []
    for seen in observations:
        if isinstance(seen, FileSeen):
            found.append(type(seen)(*see_file(seen.path)))
        else:
            found.append((see_name_or_link if type(seen) is NameSeen else see_listing)(seen.path))
    return found


@dataclass
class _Folder:
    names: dict[str, NameSeen] = field(default_factory=dict)
    # What a link leads to can come and go without a change to the link's folder.
    has_links: bool = False
    listing: frozenset[str] | None = None
    # The entries that the application has written since the folder was listed.
    written: set[str] = field(default_factory=set)
    # The folder's signature when all the above was last found to hold.
    verified: Signature | None = None


class FileStates:
    """The recorded states of files and folders. A check costs one stat for each of them."""

    def __init__(self) -> None:
        self._files: dict[str, FileSeen] = {}
        self._folders: dict[str, _Folder] = {}
        self._written: set[str] = set()

    def add(self, observations: Iterable[Observation]) -> None:
        for seen in observations:
            self.note(seen)

    def note(self, seen: Observation) -> bool:
        """Record an observation, and return whether it is new.

        The first observation of a path is kept, because code that was loaded from that version is
        the first to become stale.
        """
        path = seen.path
        if isinstance(seen, FileSeen):
            if isinstance(seen, DataSeen) and path in self._written:
                return False
            return self._files.setdefault(path, seen) is seen
        if isinstance(seen, WrittenByApp):
            self._written.add(path)
            self.forget([path])
            if self.has_listing(parent := os.path.dirname(path)):
                self._folders[parent].written.add(os.path.basename(path))
            return True
        key = self._folder_of(seen)
        folder = self._folders.get(key) or self._folders.setdefault(key, _Folder())
        if isinstance(seen, NameSeen):
            if path in folder.names:
                return False
            folder.names[path] = seen
            folder.has_links |= seen.link is not None
        elif folder.listing is None:
            folder.listing = seen.names
        else:
            return False
        folder.verified = None
        return True

    @staticmethod
    def _folder_of(seen: Observation) -> str:
        if isinstance(seen, ListingSeen):
            return seen.path
        return os.path.dirname(seen.path) or os.sep

    def close(self) -> None:
        """Release what a subclass holds, such as an inotify descriptor."""

    def forget_writes(self) -> None:
        """Let files count again that the application has written. Call it when that has ended."""
        self._written.clear()

    def forget(self, paths: Iterable[str]) -> None:
        for path in paths:
            self._files.pop(path, None)
            if parent := self._folders.get(os.path.dirname(path)):
                parent.names.pop(path, None)
            if folder := self._folders.get(path):
                folder.listing, folder.written = None, set()

    def observations_of(self, paths: Iterable[str]) -> Iterator[Observation]:
        for path in paths:
            if path in self._files:
                yield self._files[path]
            if (parent := self._folders.get(os.path.dirname(path))) and path in parent.names:
                yield parent.names[path]
            if (folder := self._folders.get(path)) and folder.listing is not None:
                yield ListingSeen(path, folder.listing)

    def folders(self) -> set[str]:
        return {*self._folders, *map(os.path.dirname, self._files)}

    def knows(self, path: str) -> bool:
        folder = self._folders.get(os.path.dirname(path))
        return path in self._files or (folder is not None and path in folder.names)

    def has_listing(self, folder: str) -> bool:
        return folder in self._folders and self._folders[folder].listing is not None

    def had_content(self, path: str) -> bool:
        seen = self._files.get(path)
        return seen is not None and seen.signature is not None and seen.signature[2] > 0

    def changed(self, is_wanted: Callable[[str], bool] | None = None) -> set[str]:
        """Return the paths that differ from their observations. `is_wanted` chooses among files."""
        changed: set[str] = set()
        for path in self._suspects():
            found: set[str] = set()
            if (seen := self._files.get(path)) and (is_wanted is None or is_wanted(path)):
                is_same = signature(path) == seen.signature
                if not is_same or (seen.digest is not None and self._was_rewritten(seen)):
                    found.add(path)
            folder = self._folders.get(path)
            if folder and (now := signature(path) or _MISSING) != folder.verified:
                found |= self._changed_in(path, folder, now)
            if found:
                changed |= found
                self._note_changed(path)
        return changed

    def _suspects(self) -> Iterable[str]:
        """Return the files and folders to compare. Other threads may add observations meanwhile."""
        return [*self._files, *self._folders]

    def _note_changed(self, suspect: str) -> None:
        """Tell a subclass that this path differs, so that it stays among the `_suspects`."""

    def _was_rewritten(self, seen: FileSeen) -> bool:
        is_final = not _is_racy(seen.signature)
        if digest_of(seen.path) != seen.digest:
            return True
        if is_final and self._files.get(seen.path) is seen:
            self._files[seen.path] = seen._replace(digest=None)
        return False

    def _changed_in(self, path: str, folder: _Folder, now: Signature | None) -> set[str]:
        is_final = not _is_racy(now)
        names = list(folder.names.items())
        changed = {
            name
            for name, seen in names
            if (see_name_or_link if seen.link else see_name)(name) != seen
        }
        if folder.listing is not None and _differs(path, folder.listing, folder.written):
            changed.add(path)
        if is_final and not (changed or folder.has_links) and len(names) == len(folder.names):
            folder.verified = now
        return changed


def _differs(folder: str, listing: frozenset[str], written: set[str]) -> bool:
    """Return whether a folder's entries have changed in a way that calls for a reload.

    Where the application writes, other files come and go unseen, such as SQLite's journal. So only
    modules and packages count there.
    """
    names = _listing(folder) ^ listing
    if not written:
        return bool(names)
    with Unobserved():
        paths = (os.path.join(folder, it) for it in names - written)
        return any(it.endswith(".py") or os.path.isdir(it) for it in paths)

"""What the file system looked like when code was loaded, and whether it still does."""

import hashlib
import os
import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

Signature = tuple[int, int, int, int]

_SECOND = 10**9
_SCRATCH_SUFFIXES = ("~", ".tmp", ".swp", ".swx", ".pyc", "___jb_tmp___", "___jb_old___")


class FileSeen(NamedTuple):
    """A file that was read. The digest is there while the signature alone cannot be trusted."""

    path: str
    signature: Signature | None
    digest: bytes | None


class NameSeen(NamedTuple):
    """A path of which it only mattered whether it exists."""

    path: str
    exists: bool


class ListingSeen(NamedTuple):
    """A folder that was listed."""

    path: str
    names: frozenset[str]


class Disowned(NamedTuple):
    """A file whose changes no longer matter."""

    path: str


Sighting = FileSeen | NameSeen | ListingSeen | Disowned

# Bound now, because the hooks replace os.stat while a project module is being imported.
_stat = os.stat


def signature(path: str) -> Signature | None:
    try:
        status = _stat(path)
    except (OSError, ValueError):
        return None
    return status.st_mtime_ns, status.st_ctime_ns, status.st_size, status.st_ino


def _is_racy(seen: Signature | None) -> bool:
    """Whether another write could still get the same timestamps.

    The kernel's clock moves in ticks of some milliseconds; FAT and some network mounts keep
    whole seconds, or even pairs of them.
    """
    if seen is None:
        return False
    tick = 2 * _SECOND if seen[0] % _SECOND == 0 else _SECOND // 40
    return abs(time.time_ns() - seen[1]) < tick


def _digest(path: str) -> bytes:
    try:
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").digest()
    except OSError:
        return b""


def _listing(folder: str) -> frozenset[str]:
    try:
        names = os.listdir(folder)
    except OSError:
        return frozenset()
    return frozenset(
        name
        for name in names
        if name != "__pycache__"
        and not name.startswith((".", "#"))
        and not name.endswith(_SCRATCH_SUFFIXES)
    )


def see_file(path: str) -> FileSeen:
    """Call this before reading the file, so that a write in between counts as a change."""
    seen = signature(path)
    return FileSeen(path, seen, _digest(path) if _is_racy(seen) else None)


def see_name(path: str) -> NameSeen:
    return NameSeen(path, signature(path) is not None)


def see_listing(folder: str) -> ListingSeen:
    return ListingSeen(folder, _listing(folder))


@dataclass
class _Folder:
    names: dict[str, bool] = field(default_factory=dict)
    listing: frozenset[str] | None = None
    # The folder's signature when all the above was last found to hold.
    verified: Signature | None = None


class Stamps:
    """A table of sightings. Checking it costs one stat for each file and each folder."""

    def __init__(self) -> None:
        self._files: dict[str, FileSeen] = {}
        self._folders: dict[str, _Folder] = {}

    def add(self, sightings: Iterable[Sighting]) -> None:
        """The first sighting of a path stands: code loaded from it is the first to be stale."""
        for seen in sightings:
            if isinstance(seen, FileSeen):
                self._files.setdefault(seen.path, seen)
                continue
            if isinstance(seen, Disowned):
                self.forget([seen.path])
                continue
            if isinstance(seen, NameSeen):
                folder = self._folders.setdefault(os.path.dirname(seen.path), _Folder())
                folder.names.setdefault(seen.path, seen.exists)
            else:
                folder = self._folders.setdefault(seen.path, _Folder())
                if folder.listing is None:
                    folder.listing = seen.names
            folder.verified = None

    def forget(self, paths: Iterable[str]) -> None:
        for path in paths:
            self._files.pop(path, None)
            if parent := self._folders.get(os.path.dirname(path)):
                parent.names.pop(path, None)
            if folder := self._folders.get(path):
                folder.listing = None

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

    def changed(self) -> set[str]:
        # The copies let other threads add sightings meanwhile.
        changed = {
            seen.path
            for seen in list(self._files.values())
            if signature(seen.path) != seen.signature
            or (seen.digest is not None and self._was_rewritten(seen))
        }
        for path, folder in list(self._folders.items()):
            now = signature(path)
            if now is None or now != folder.verified:
                changed |= self._changed_in(path, folder, now)
        return changed

    def _was_rewritten(self, seen: FileSeen) -> bool:
        is_final = not _is_racy(seen.signature)
        if _digest(seen.path) != seen.digest:
            return True
        if is_final and self._files.get(seen.path) is seen:
            self._files[seen.path] = seen._replace(digest=None)
        return False

    def _changed_in(self, path: str, folder: _Folder, now: Signature | None) -> set[str]:
        is_final = not _is_racy(now)
        names = list(folder.names.items())
        changed = {name for name, existed in names if see_name(name).exists != existed}
        if folder.listing is not None and _listing(path) != folder.listing:
            changed.add(path)
        if is_final and not changed and len(names) == len(folder.names):
            folder.verified = now
        return changed

"""File states that use inotify, so that a check takes the same time however many files there are.

Linux queues an inotify event before the call that changed the file returns. So whatever has no
event in the queue has not changed, and need not be looked at. watchfiles cannot tell us that: its
events pass through a thread, and come late.
"""

import contextlib
import os
import re
import sys
from collections.abc import Iterable
from typing import Any

from .._hooks import Unobserved
from .states import FileSeen, FileStates, Observation

# A network mount, or a container's view of its host's files, accepts a watch and then stays silent.
_LOCAL_FILE_SYSTEMS = {
    "ext2", "ext3", "ext4", "xfs", "btrfs", "zfs", "f2fs", "bcachefs", "tmpfs", "overlay",
}  # fmt: skip
# The masks of inotify(7).
_CONTENT = 0x2 | 0x4 | 0x8  # modified, attributes changed, closed after writing
_NAMES = 0x40 | 0x80 | 0x100 | 0x200  # moved from, moved to, created, deleted
_GONE = 0x400 | 0x800 | 0x8000  # the folder itself was deleted or moved, or its watch has ended
_OVERFLOW = 0x4000
_ONLY_A_FOLDER, _ADD_TO_MASK = 0x1000000, 0x20000000


def watched_file_states() -> FileStates:
    """Return `InotifyFileStates` where the system has inotify, and otherwise plain `FileStates`."""
    is_polling = os.environ.get("WATCHFILES_FORCE_POLLING", "").lower() not in _NO
    if sys.platform == "linux" and not is_polling:
        with Unobserved(), contextlib.suppress(ImportError, OSError):
            import inotify_simple

            return InotifyFileStates(inotify_simple.INotify(), _mounts())
    return FileStates()


_NO = ("", "false", "disable", "disabled")  # as watchfiles reads its variable


def _mounts() -> dict[str, bool]:
    """Return for each mount point whether its file system reports all changes."""
    found = {}
    with open("/proc/self/mounts", "rb") as file:
        for _, point, kind, *_ in map(bytes.split, file):
            point = re.sub(rb"\\(\d{3})", lambda it: bytes([int(it[1], 8)]), point)
            found[os.fsdecode(point)] = kind.decode() in _LOCAL_FILE_SYSTEMS
    return found


class InotifyFileStates(FileStates):
    """Compares only the paths that have had an inotify event.

    Python files, and paths for which events are not reliable, are compared at every check.
    """

    def __init__(self, inotify: Any, mounts: dict[str, bool]) -> None:
        super().__init__()
        self._inotify, self._mounts = inotify, mounts
        self._watched: dict[int, set[str]] = {}
        # The folders whose own entries are reported, and those that only lead to such folders.
        self._covered: set[str] = set()
        self._ancestors: set[str] = set()
        # What is to be compared at the next check, and what is to be compared at every one.
        self._unsure: set[str] = set()
        self._polled: set[str] = set()

    def close(self) -> None:
        self._inotify.close()

    def note(self, seen: Observation) -> bool:
        if is_new := super().note(seen):
            self._unsure.add(seen.path if isinstance(seen, FileSeen) else self._folder_of(seen))
        return is_new

    def _suspects(self) -> Iterable[str]:
        with Unobserved():
            self._read_events()
            suspects = []
            while self._unsure:  # other threads may add to it meanwhile
                suspects.append(path := self._unsure.pop())
                # The watch comes first, so that no change falls between it and the comparison.
                (self._polled.discard if self._cover(path) else self._polled.add)(path)
        return self._polled.union(suspects) if suspects else self._polled

    def _note_changed(self, suspect: str) -> None:
        self._unsure.add(suspect)

    def folders(self) -> set[str]:
        """Return the folders of the paths that are polled. The others need no second watcher."""
        polled = self._polled | self._unsure
        return {os.path.dirname(it) if it in self._files else it for it in polled}

    def _read_events(self) -> None:
        gone = set()
        for descriptor, mask, _, name in self._inotify.read(timeout=0):
            if mask & _OVERFLOW:
                gone.add(os.sep)
            for folder in self._watched.get(descriptor, ()):
                path = os.path.join(folder, name)
                if mask & _GONE:
                    gone.add(folder)
                elif path in self._files:
                    self._unsure.add(path)
                if mask & _NAMES:
                    if folder in self._folders:
                        self._unsure.add(folder)
                    if path in self._covered or path in self._ancestors:
                        gone.add(path)
        if gone:
            self._uncover(gone)

    def _uncover(self, gone: set[str]) -> None:
        """Drop the watches at and below these paths, which may now lead to other folders."""
        lost = {it for it in self._covered | self._ancestors if not gone.isdisjoint(_up_from(it))}
        self._covered -= lost
        self._ancestors -= lost
        for descriptor, folders in list(self._watched.items()):
            folders -= lost
            if not folders:
                del self._watched[descriptor]
                with contextlib.suppress(OSError):  # it has ended with its folder
                    self._inotify.rm_watch(descriptor)
        self._unsure.update(lost.intersection(self._folders))
        self._unsure.update(it for it in list(self._files) if os.path.dirname(it) in lost)

    def _cover(self, path: str) -> bool:
        """Watch a file or a folder, and return whether each change to it will have an event."""
        if (folder := self._folders.get(path)) and (folder.has_links or not self._watch(path)):
            return False
        if path not in self._files:
            return True
        if path.endswith(".py") or path in self._mounts or not self._watch(os.path.dirname(path)):
            return False
        # A write through another name is reported in the folder of that name.
        with contextlib.suppress(OSError):
            return not os.path.islink(path) and os.lstat(path).st_nlink == 1
        return True

    def _watch(self, folder: str) -> bool:
        if folder in self._covered:
            return True
        mount = next(filter(self._mounts.__contains__, _up_from(os.path.realpath(folder))), None)
        if mount is None or not self._mounts[mount]:
            return False
        for ancestor in reversed(_up_from(folder)[1:]):
            if ancestor not in self._ancestors and self._add_watch(ancestor, _NAMES):
                self._ancestors.add(ancestor)
        if is_watched := self._add_watch(folder, _NAMES | _CONTENT):
            self._covered.add(folder)
        return is_watched

    def _add_watch(self, folder: str, mask: int) -> bool:
        try:
            mask |= 0x400 | 0x800 | _ONLY_A_FOLDER | _ADD_TO_MASK
            self._watched.setdefault(self._inotify.add_watch(folder, mask), set()).add(folder)
        except OSError:  # it is missing, or the user has no watches left
            return False
        return True


def _up_from(path: str) -> list[str]:
    paths = [path]
    while (parent := os.path.dirname(paths[-1])) != paths[-1]:
        paths.append(parent)
    return paths

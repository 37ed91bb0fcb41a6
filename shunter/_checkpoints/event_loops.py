"""Giving each fork its own descriptors for the event loops that the import has made.

A loop has an epoll instance, and pipes or sockets by which the process wakes itself. Nobody outside
the process has an end of those, so new ones under the same numbers serve just as well. Linux only.
"""

import contextlib
import fcntl
import functools
import os
import select
import socket
import stat
import sys
import weakref
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping
from types import ModuleType
from typing import Any, NamedTuple

from .._libraries import reloader_internals
from .descriptors import open_descriptors

_PIPE_SIZE = 65536


class DescriptorRenewal(NamedTuple):
    """A set of descriptors, and the function that replaces them after a fork."""

    descriptors: Collection[int]
    run: Callable[[], None]


class EventLoops:
    """Tracks the descriptors of the event loops that an import creates."""

    def __init__(self) -> None:
        # The inodes of the two ends of each pair of sockets.
        self._socket_pairs: list[tuple[int, int]] = []
        self._uvloops: weakref.WeakKeyDictionary[Any, set[int]] = weakref.WeakKeyDictionary()
        self._patches = [reloader_internals.MonkeyPatch(socket, "socketpair", self._socketpair)]
        self._patches[0].open()
        if uvloop := sys.modules.get("uvloop"):
            self.note_import(uvloop)

    def close(self) -> None:
        for patch in self._patches:
            patch.close()

    def note_import(self, module: ModuleType) -> None:
        if module.__name__ != "uvloop" or not hasattr(module, "Loop"):
            return

        def new(cls: type, *arguments: Any, **options: Any) -> Any:
            with reloader_internals.Unobserved():
                before = set(open_descriptors())
                loop = patch.plain(cls, *arguments, **options)
                self._uvloops[loop] = open_descriptors().keys() - before
            return loop

        self._patches.append(patch := reloader_internals.MonkeyPatch(module.Loop, "__new__", new))
        patch.open()

    def _socketpair(self, *arguments: Any, **options: Any) -> Any:
        first, second = self._patches[0].plain(*arguments, **options)
        if self._patches[0].users and first.type == socket.SOCK_STREAM:
            inodes = os.fstat(first.fileno()).st_ino, os.fstat(second.fileno()).st_ino
            self._socket_pairs.append(inodes)
        return first, second

    def plan(self, descriptors: Mapping[int, os.stat_result]) -> list[DescriptorRenewal]:
        """Return how to replace those of these descriptors that can be. Call it before the fork."""
        if sys.platform == "linux" and descriptors:
            with contextlib.suppress(OSError):  # a thread of compiled code has closed one of them
                return self._plan(descriptors)
        return []

    def _plan(self, descriptors: Mapping[int, os.stat_result]) -> list[DescriptorRenewal]:
        renewals = list(self._plan_uvloops())
        taken = {it for renewal in renewals for it in renewal.descriptors}
        by_inode = defaultdict(list)
        for descriptor in descriptors.keys() - taken:
            by_inode[descriptors[descriptor].st_ino].append(descriptor)
        for ends in by_inode.values():
            if len(ends) == 2 and stat.S_ISFIFO(descriptors[ends[0]].st_mode):
                renewals += _plan_pipe(*sorted(ends, key=_access_mode))
        for first, second in self._socket_pairs:
            if len(by_inode[first]) == len(by_inode[second]) == 1:
                renewals.append(_plan_socket_pair(*by_inode[first], *by_inode[second]))
        # Last, for an epoll instance goes on watching the old file behind a descriptor.
        return renewals + [it for each in descriptors.keys() - taken for it in _plan_epoll(each)]

    def _plan_uvloops(self) -> Iterator[DescriptorRenewal]:
        for loop, descriptors in list(self._uvloops.items()):
            if not loop.is_closed():
                with contextlib.suppress(ImportError, OSError, AttributeError):
                    renew = functools.partial(_renew_uvloop, _uv_loop_fork(loop), descriptors)
                    yield DescriptorRenewal(descriptors, renew)


def _uv_loop_fork(loop: Any) -> Callable[[], int]:
    """Return libuv's own call for renewing a loop, which can also replace the loop's io_uring."""
    import ctypes

    extension: Any = sys.modules["uvloop.loop"]
    unwrap = ctypes.PyDLL(None).PyCapsule_GetPointer
    unwrap.argtypes, unwrap.restype = (ctypes.py_object, ctypes.c_char_p), ctypes.c_void_p
    address = ctypes.c_void_p(unwrap(extension.libuv_get_loop_t_ptr(loop), None))
    return functools.partial(ctypes.PyDLL(extension.__file__).uv_loop_fork, address)


def _renew_uvloop(uv_loop_fork: Callable[[], int], descriptors: set[int]) -> None:
    others = open_descriptors().keys() - descriptors
    if error := uv_loop_fork():
        raise OSError(-error, os.strerror(-error))
    descriptors.clear()
    descriptors.update(open_descriptors().keys() - others)


def _access_mode(descriptor: int) -> int:
    return fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE


def _replace(descriptor: int, new: int) -> None:
    os.set_blocking(new, os.get_blocking(descriptor))
    os.dup2(new, descriptor, os.get_inheritable(descriptor))
    os.close(new)


def _plan_pipe(reading: int, writing: int) -> Iterator[DescriptorRenewal]:
    if (_access_mode(reading), _access_mode(writing)) != (os.O_RDONLY, os.O_WRONLY):
        return
    poller = select.poll()
    poller.register(reading, select.POLLIN)
    content = os.read(reading, _PIPE_SIZE) if poller.poll(0) else b""
    os.write(writing, content)
    inode = os.fstat(reading).st_ino

    def renew() -> None:
        with contextlib.suppress(OSError):
            if os.fstat(reading).st_ino == inode:  # libuv replaces its own in each fork
                for descriptor, new in zip((reading, writing), os.pipe(), strict=True):
                    _replace(descriptor, new)
                os.write(writing, content)

    yield DescriptorRenewal((reading, writing), renew)


def _plan_socket_pair(first: int, second: int) -> DescriptorRenewal:
    def unread(descriptor: int) -> bytes:
        with socket.socket(fileno=os.dup(descriptor)) as copy, contextlib.suppress(OSError):
            return copy.recv(_PIPE_SIZE, socket.MSG_PEEK | socket.MSG_DONTWAIT)
        return b""

    for_first, for_second = unread(first), unread(second)

    def renew() -> None:
        new_first, new_second = socket.socketpair()
        new_first.sendall(for_second)
        new_second.sendall(for_first)
        _replace(first, new_first.detach())
        _replace(second, new_second.detach())

    return DescriptorRenewal((first, second), renew)


def _plan_epoll(descriptor: int) -> Iterator[DescriptorRenewal]:
    try:
        if os.readlink(f"/proc/self/fd/{descriptor}") != "anon_inode:[eventpoll]":
            return
        with open(f"/proc/self/fdinfo/{descriptor}") as file:
            rows = [line.split() for line in file if line.startswith("tfd:")]
    except OSError:
        return
    # Compiled code may register a pointer for each descriptor. Python can only register its number.
    if any(int(row[5], 16) & 0xFFFFFFFF != int(row[1]) for row in rows):
        return

    def renew() -> None:
        if sys.platform == "linux":
            with select.epoll() as new:
                for row in rows:
                    new.register(int(row[1]), int(row[3], 16))
                os.dup2(new.fileno(), descriptor, inheritable=False)

    yield DescriptorRenewal((descriptor,), renew)

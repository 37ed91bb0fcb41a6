"""What each thread is importing, and which trackers want to know.

A thread's stack has a Recording for each project module that is running, a Search while a module
is being looked for, and an Aside while anything else that is not the project's doing runs.
"""

import contextlib
import threading
import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

from . import _process_state as process
from ._library_log import Library
from ._recording import Recording

if TYPE_CHECKING:
    from ._tracker import Tracker


@dataclass
class Search:
    name: str
    # The recording whose code asked for the module, directly or through a library's function.
    importer: Recording | None
    is_direct: bool
    # Set once the module has turned out to be a library.
    is_library: bool = False
    library: Library | None = None
    before: process.ProcessState | None = None


class Aside:
    pass


OUR_WORK = Aside()


class _Threads(threading.local):
    def __init__(self) -> None:
        self.stack: list[Recording | Search | Aside] = []
        self.is_noting = False


here = _Threads()
trackers: list[weakref.ref["Tracker"]] = []
# Called after each push and pop.
listeners: list[Callable[[], None]] = []


def live_trackers() -> list["Tracker"]:
    return [tracker for reference in list(trackers) if (tracker := reference())]


def running_recording() -> Recording | None:
    top = here.stack[-1] if here.stack else None
    return top if isinstance(top, Recording) else None


def nearest_recording() -> Recording | None:
    return next((it for it in reversed(here.stack) if isinstance(it, Recording)), None)


def is_in_library() -> bool:
    top = here.stack[-1] if here.stack else None
    return isinstance(top, Aside) or (isinstance(top, Search) and top.is_library)


@contextlib.contextmanager
def pushed(entry: Recording | Search | Aside) -> Iterator[None]:
    interrupted = running_recording()
    if interrupted:
        with Noting():
            interrupted.pause()
    here.stack.append(entry)
    _tell_listeners()
    try:
        yield
    finally:
        here.stack.pop()
        _tell_listeners()
        is_foreign = isinstance(entry, Aside) or (isinstance(entry, Search) and entry.is_library)
        with Noting():
            if is_foreign and entry is not OUR_WORK and (importer := nearest_recording()):
                importer.tracker.forgive_libraries()
            if interrupted:
                interrupted.resume()


def _tell_listeners() -> None:
    for listener in listeners:
        listener()


def aside() -> contextlib.AbstractContextManager[None]:
    """What is done inside is not held against the module that is being imported."""
    return pushed(Aside())


class Noting:
    """Our own looks at files are not the project's."""

    def __enter__(self) -> None:
        self._was_noting, here.is_noting = here.is_noting, True

    def __exit__(self, *_: object) -> None:
        here.is_noting = self._was_noting


def is_inside_library() -> bool:
    for entry in reversed(here.stack):
        if isinstance(entry, Recording):
            break
        if isinstance(entry, Search) and entry.is_library:
            return True
    return False

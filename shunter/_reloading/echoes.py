"""Stopping a loop of reloads, in which each load of the application changes a file that it reads.

We hear of what the application's Python code writes, but not of what its commands or compiled code
do. So a change that comes with a load may be that load's echo, or a save that happened to come at
that time. A change that comes while the server is idle always counts.
"""

import logging
import math
import time
from collections import deque
from collections.abc import Callable

from .._libraries import reloader_internals

logger = logging.getLogger("uvicorn.error")

# A watcher that the lifespan has started, such as Tailwind's, takes a while over its first build.
_SAME_CONTENT_SECONDS = 10.0
_OTHER_CONTENT_SECONDS = 3.0
# After this many loads in a row for a file's echoes, the next echo is taken for the app's own.
_MOST_LOADS = 2
# An editor's autosave comes in bursts. Waiting one out keeps it from being taken for a loop.
_PAUSE_IN_TYPING_SECONDS = 1.5
# A file's time comes from a coarser clock than ours.
_CLOCK_TICK_SECONDS = 0.02


class Loads:
    """When the latest loads were at work, which tells whether one may have changed a file."""

    def __init__(self, most: int = 1) -> None:
        # Each has a beginning and an end, by the clock of file times.
        self._spans: deque[list[float]] = deque(maxlen=most)

    def begin(self) -> list[float]:
        self._spans.append(span := [time.time() - _CLOCK_TICK_SECONDS, math.inf])
        return span

    def end(self) -> None:
        self._spans[-1][1] = time.time()

    def seconds_after(self, path: str) -> float:
        """Return how long after a load the path changed: at most 0 if it was during one. A file
        that is older than every load was moved into place, at a time that we cannot know."""
        seen = reloader_internals.signature(path)
        changed_at = time.time() if seen is None else seen[1] / 1e9
        gaps = (changed_at - ended for began, ended in self._spans if changed_at > began)
        return min(gaps, default=math.inf)


class EchoGuard:
    """Recognises "echoes": changes to files that the application's own load has caused."""

    def __init__(
        self,
        states: reloader_internals.FileStates,
        roots: reloader_internals.Roots,
        is_like_code: Callable[[str], bool],
    ) -> None:
        # Whether the application has started a command, which may write after the load is over.
        self.has_commands = False
        self._states, self._roots, self._is_like_code = states, roots, is_like_code
        self.loads = Loads()
        # For each file, its digest at each of the latest loads in a row that its echo has caused.
        self._echoes: dict[str, list[bytes]] = {}
        self._ignored: set[str] = set()
        # Those of these files whose last echo came only after its load had ended.
        self._late: set[str] = set()
        self._reported: set[str] = set()

    def begin_load(self, changed: set[str]) -> None:
        echoes = {path: self._echoes[path] for path in self._ignored}
        self._late &= self._ignored
        for path in changed:
            if (seconds := self.loads.seconds_after(path)) <= _SAME_CONTENT_SECONDS:
                self._late |= {path} if seconds > 0 else set()
                earlier = self._echoes.get(path, []) if self._may_be_generated(path) else []
                echoes[path] = [*earlier, reloader_internals.digest_of(path)][-_MOST_LOADS:]
        self._echoes, self._ignored = echoes, set()
        self.loads.begin()

    def patience(self, changed: set[str]) -> float:
        """Return for how long these files should stay unchanged before the next load."""
        is_last_try = any(
            len(self._echoes.get(path, ())) == _MOST_LOADS - 1
            and not self._is_like_code(path)
            and self.loads.seconds_after(path) <= 0
            for path in changed
        )
        return _PAUSE_IN_TYPING_SECONDS if is_last_try else 0

    def without_echoes(self, changed: set[str]) -> set[str]:
        """Return the changes that call for a reload, and record the others' files as up to date."""
        for path in changed.intersection(self._echoes):
            observations = reloader_internals.see_again(self._states.observations_of([path]))
            if self._is_echo(path):
                self._states.forget([path])
                self._states.add(observations)
                self._ignored.add(path)
                changed = changed - {path}
        return changed

    def _is_echo(self, path: str) -> bool:
        earlier, seconds = self._echoes[path], self.loads.seconds_after(path)
        is_same = set(earlier) == {reloader_internals.digest_of(path)} and earlier[-1] != b""
        if self._is_like_code(path):  # a save of code must never be lost
            return is_same and seconds <= 0 and len(earlier) == _MOST_LOADS
        if is_same and seconds <= _SAME_CONTENT_SECONDS:
            return True
        is_like_the_last = seconds <= 0 or path in self._late
        if len(earlier) < _MOST_LOADS or not (is_like_the_last and self._may_be_generated(path)):
            return False
        if path not in self._reported:
            self._reported.add(path)
            logger.warning(
                "Not reloading for %r, which changes each time the application loads."
                " A change to it at any other time still causes a reload.",
                self._roots.shorten(path),
            )
        return True

    def _may_be_generated(self, path: str) -> bool:
        """Whether the last load could have caused the file's change, whatever its content."""
        seconds = self.loads.seconds_after(path)
        is_late_build = self.has_commands and not self._is_like_code(path) and self._is_read(path)
        return seconds <= (_OTHER_CONTENT_SECONDS if is_late_build else 0)

    def _is_read(self, path: str) -> bool:
        """Whether a load reads the file. One that only requests read cannot keep a loop going."""
        return reloader_internals.DataSeen not in map(type, self._states.observations_of([path]))

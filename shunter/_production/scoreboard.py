"""Memory that all workers share, to say how they are doing without a system call."""

import io
import mmap
from typing import Any

from .._system.nameless_file import nameless_file

_SLOTS = 16384
_NOT_ACCEPTING = 2**62


class Scoreboard:
    """Has a slot for each worker, with its number of recent connections and its heartbeat."""

    def __init__(self, file: io.FileIO) -> None:
        self._file = file
        cells = memoryview(mmap.mmap(file.fileno(), 0)).cast("q")
        self._slots_used = cells[:1]
        self._last_to_accept = cells[1:2]
        self._connections = cells[2 : 2 + _SLOTS]
        self._heartbeats = cells[2 + _SLOTS :]

    @classmethod
    def create(cls) -> "Scoreboard":
        file = nameless_file("shunter-scoreboard")
        file.truncate(8 * (2 + 2 * _SLOTS))
        return cls(file)

    def __reduce__(self) -> tuple[Any, ...]:
        return Scoreboard, (self._file,)

    def close(self) -> None:
        self._file.close()

    def add_slot(self, slot: int) -> None:
        self.stop_accepting(slot)
        self._slots_used[0] = max(self._slots_used[0], slot + 1)

    def stop_accepting(self, slot: int) -> None:
        self._connections[slot] = _NOT_ACCEPTING

    def set_connections(self, slot: int, count: int) -> None:
        self._connections[slot] = count

    def has_connections(self, slot: int) -> bool:
        return 0 < self._connections[slot] < _NOT_ACCEPTING

    def note_accepted(self, slot: int) -> None:
        self._last_to_accept[0] = slot

    def is_next(self, slot: int, count: int) -> bool:
        """Return whether this worker, with `count` connections, has the fewest.

        Workers with equal counts take turns, because a count may include a connection just closed.
        """
        if not count:
            return True
        counts = self._connections[: self._slots_used[0]].tolist()
        counts[slot] = _NOT_ACCEPTING
        fewest = min(counts)
        return count < fewest or (count == fewest and self._last_to_accept[0] != slot)

    def set_heartbeat(self, slot: int, heartbeat: int) -> None:
        self._heartbeats[slot] = heartbeat

    def heartbeat(self, slot: int) -> int:
        """Return a number that keeps changing while the worker's event loop makes progress."""
        return self._heartbeats[slot]

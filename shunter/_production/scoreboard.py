"""Memory that all workers share, to say how they are doing without a system call."""

import io
import mmap
from typing import Any

from .._system.nameless_file import nameless_file

_SEATS = 16384
_NOT_ACCEPTING = 2**62


class Scoreboard:
    """Each worker has a seat, with its number of recent connections and its pulse."""

    def __init__(self, file: io.FileIO) -> None:
        self._file = file
        cells = memoryview(mmap.mmap(file.fileno(), 0)).cast("q")
        self._seats_used = cells[:1]
        self._last_to_accept = cells[1:2]
        self._connections = cells[2 : 2 + _SEATS]
        self._pulses = cells[2 + _SEATS :]

    @classmethod
    def create(cls) -> "Scoreboard":
        file = nameless_file("shunter-scoreboard")
        file.truncate(8 * (2 + 2 * _SEATS))
        return cls(file)

    def __reduce__(self) -> tuple[Any, ...]:
        return Scoreboard, (self._file,)

    def close(self) -> None:
        self._file.close()

    def add_seat(self, seat: int) -> None:
        self.stop_accepting(seat)
        self._seats_used[0] = max(self._seats_used[0], seat + 1)

    def stop_accepting(self, seat: int) -> None:
        self._connections[seat] = _NOT_ACCEPTING

    def set_connections(self, seat: int, count: int) -> None:
        self._connections[seat] = count

    def has_connections(self, seat: int) -> bool:
        return 0 < self._connections[seat] < _NOT_ACCEPTING

    def note_accepted(self, seat: int) -> None:
        self._last_to_accept[0] = seat

    def is_next(self, seat: int, count: int) -> bool:
        """Whether `count` is the fewest. Ties take turns: a count may include one just closed."""
        if not count:
            return True
        counts = self._connections[: self._seats_used[0]].tolist()
        counts[seat] = _NOT_ACCEPTING
        fewest = min(counts)
        return count < fewest or (count == fewest and self._last_to_accept[0] != seat)

    def set_pulse(self, seat: int, pulse: int) -> None:
        self._pulses[seat] = pulse

    def pulse(self, seat: int) -> int:
        """A number that keeps changing for as long as the worker's event loop makes progress."""
        return self._pulses[seat]

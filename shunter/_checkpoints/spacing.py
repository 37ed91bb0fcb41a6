"""How far apart checkpoints are taken with --reload.

Each one costs the import some time, and a reload runs again, on average, half the stretch between
two. The sum of both is least when the stretch is about the square root of that cost times the
length of the import.

A reload must also not take longer than a restart. So one that begins early in a long import takes
fewer checkpoints, and the reloads that follow it fill the gaps.
"""

import math

from .forking import Forker

# After a fork the import copies each page that it touches, which may take far longer than the fork
# did. The pages that it has touched since the last fork tell how many those are likely to be.
_LEAST_COST_IN_FORKS, _MOST_COST_IN_FORKS = 2, 8
_SECONDS_FOR_EACH_BYTE = 10e-6 / 4096
_LEAST_COST_SECONDS = 0.01
# A checkpoint is due after libraries that took this many times its cost. Libraries are not edited,
# so it will stay usable.
_LIBRARY_IN_COSTS = 3
# No checkpoint is due this close to the end of the import, because few edits fall after it.
_NEAR_THE_END_IN_COSTS = 2
# What a restart spends on starting Python and the server, which a reload is spared.
_RESTART_SECONDS = 0.25


class Spacing:
    """Says when the next checkpoint is due."""

    def __init__(self, forker: Forker) -> None:
        self._forker = forker
        self.begin_process(0)

    def begin_process(self, import_seconds: float) -> None:
        """`import_seconds` is how long the whole import took last time, or 0."""
        self._began, self._end = self._forker.seconds, import_seconds
        self._library_seconds = 0.0

    def note_library(self, seconds: float) -> None:
        self._library_seconds += min(seconds, self._forker.seconds_since_fork)

    def note_fork(self) -> None:
        self._library_seconds = 0

    @property
    def _cost(self) -> float:
        fork, copying = self._forker.fork_seconds, self._forker.own_memory * _SECONDS_FOR_EACH_BYTE
        cost = min(fork * _LEAST_COST_IN_FORKS + copying, fork * _MOST_COST_IN_FORKS)
        return max(cost, _LEAST_COST_SECONDS)

    @property
    def is_worth_its_cost(self) -> bool:
        """Whether to take one at a place where the next reload is likely to need it."""
        return self._forker.seconds_since_fork >= self._cost

    @property
    def _is_affordable(self) -> bool:
        """Whether checkpoints this far apart would cost a reload no more than it has saved."""
        saved, left_to_run = self._began + _RESTART_SECONDS, self._end - self._began
        return self._forker.seconds_since_fork * saved >= self._cost * left_to_run

    @property
    def is_due(self) -> bool:
        if not self._is_affordable:
            return False
        if self._library_seconds >= self._cost * _LIBRARY_IN_COSTS:
            return True
        if 0 < self._end - self._forker.seconds < self._cost * _NEAR_THE_END_IN_COSTS:
            return False
        length = max(self._end, self._forker.seconds) - self._began
        # The factor allows for the half of all edits that come earlier, and so spoil it unused.
        return self._forker.seconds_since_fork >= 2 * math.sqrt(self._cost * max(length, 0.25))

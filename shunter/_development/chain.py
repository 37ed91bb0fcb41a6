"""The main ractor's checkpoints, from the first to the latest. Each descends from those before."""

from collections.abc import Container
from dataclasses import dataclass

from ractor_core import Template
from ractor_core._internal_api import worker_template

from .._checkpoints.messages import AFTER_THE_LIBRARIES, CheckpointInfo
from .._libraries import reloader_internals
from .._reloading.installations import Installations

_FEWEST_CHECKPOINTS = 6
_MOST_CHECKPOINTS = 24
# The pages that all checkpoints hold together, as a multiple of one worker's.
_MOST_MEMORY = 2.0


@dataclass(eq=False)
class Checkpoint:
    template: Template
    # None for the fresh interpreter, from which a worker starts cold.
    info: CheckpointInfo | None = None
    # Which line of checkpoints it is on. Positions on different lines cannot be compared.
    line: int = 0

    @property
    def position(self) -> int:
        return self.info.position if self.info else 0

    @property
    def seconds(self) -> float:
        return self.info.seconds if self.info else 0


class Chain:
    """Holds the checkpoints in order, and drops the least useful when they take too much memory."""

    def __init__(self, template: Template) -> None:
        # Ending a large process takes a core from the reload, so these wait for `close_dropped`.
        self._dropped: list[Checkpoint] = []
        self._line = 0
        self._begin(template)

    def start_afresh(self) -> None:
        template = worker_template()  # first, so that the chain is not left empty if this fails
        self.close()
        self._begin(template)

    def _begin(self, template: Template) -> None:
        self._checkpoints = [Checkpoint(template)]
        # A second chain from the fresh interpreter, in which the libraries were imported first.
        self._branch: list[Checkpoint] = []
        # An installation outdates even the fresh interpreter, which has imported libraries too and
        # has read their .pth files.
        self.installations = Installations(reloader_internals.is_installed)

    @property
    def latest_position(self) -> int:
        """It is 0 once the chain is closed, for a worker's last messages may come after that."""
        return self._checkpoints[-1].position if self._checkpoints else 0

    def latest(self, position: float = float("inf")) -> Checkpoint:
        """Return the last checkpoint at or before a position."""
        return next(it for it in reversed(self._checkpoints) if it.position <= position)

    def after_the_libraries(self) -> list[Checkpoint]:
        """Return the checkpoints, here and on the branch, that have only the libraries."""
        both = [*self._checkpoints, *self._branch]
        return [it for it in both if it.info and it.info.place == AFTER_THE_LIBRARIES]

    def add(self, info: CheckpointInfo, edited_lately: Container[str | None]) -> None:
        self._checkpoints.append(Checkpoint(info.left.claim(), info, self._line))
        while self._is_too_large(info.total_memory):
            inner = range(1, len(self._checkpoints) - 1)
            least = min(inner, key=lambda index: self._worth(index, edited_lately))
            self._checkpoints.pop(least).template.close()

    def _is_too_large(self, worker_memory: int) -> bool:
        sizes = [it.info.own_memory for it in self._checkpoints if it.info]
        is_heavy = len(sizes) > _FEWEST_CHECKPOINTS and sum(sizes) > worker_memory * _MOST_MEMORY
        return is_heavy or len(sizes) > _MOST_CHECKPOINTS

    def _worth(self, index: int, edited_lately: Container[str | None]) -> tuple[bool, float]:
        """The time that a checkpoint saves over the one before, for each module that it serves."""
        before, checkpoint, after = self._checkpoints[index - 1 : index + 2]
        assert checkpoint.info is not None
        assert after.info is not None
        modules = after.info.modules - checkpoint.info.modules
        saving = (checkpoint.seconds - before.seconds) * (modules + 0.5)
        info = checkpoint.info
        return info.path in edited_lately or info.place == AFTER_THE_LIBRARIES, saving

    def set_branch(self, checkpoints: list[Checkpoint]) -> None:
        for checkpoint in self._branch:
            checkpoint.template.close()
        self._branch = checkpoints

    def take_branch_instead_of(self, checkpoint: Checkpoint) -> bool:
        """Change over to the branch if its end saves about as much time, and say whether it did."""
        if not self._branch or self._branch[-1].seconds < checkpoint.seconds * 0.9:
            return False
        self.drop_after(0)
        self._checkpoints += self._branch
        self._line += 1
        for each in self._branch:
            each.line = self._line
        self._branch = []
        return True

    def has_left(self, checkpoint: Checkpoint) -> bool:
        """Return whether the chain has changed over to a branch since this checkpoint was in it."""
        return checkpoint.info is not None and checkpoint.line != self._line

    def drop_after(self, position: int) -> None:
        while self._checkpoints and self._checkpoints[-1].position > position:
            self._dropped.append(self._checkpoints.pop())

    def close_dropped(self) -> None:
        while self._dropped:
            self._dropped.pop().template.close()

    def close(self) -> None:
        self.set_branch([])
        self.drop_after(-1)
        self.close_dropped()

"""The main ractor's checkpoints, from the first to the latest. Each descends from those before."""

import itertools
import sys
from collections.abc import Container
from dataclasses import dataclass

from ractor_core import Template
from ractor_core._internal_api import worker_template

from .._checkpoints.resuming import Taken
from .._libraries import hosting

MOST_CHECKPOINTS = 8


@dataclass(eq=False)
class Checkpoint:
    template: Template
    # None for the fresh interpreter, from which a worker starts cold.
    taken: Taken | None = None

    @property
    def position(self) -> int:
        return self.taken.position if self.taken else 0

    @property
    def seconds(self) -> float:
        return self.taken.seconds if self.taken else 0


class Chain:
    def __init__(self, template: Template) -> None:
        self._begin(template)

    def start_afresh(self) -> None:
        self.close()
        self._begin(worker_template())

    def _begin(self, template: Template) -> None:
        self._checkpoints = [Checkpoint(template)]
        # A new version of a package has a new name for its metadata.
        self._installed = hosting.Stamps()
        self._installed.add(map(hosting.see_listing, filter(hosting.is_installed, sys.path)))

    def changed_installation(self) -> str | None:
        """The fresh interpreter has imported libraries too, and has read their .pth files."""
        return min(self._installed.changed(), default=None)

    def latest(self, position: float = float("inf")) -> Checkpoint:
        return next(it for it in reversed(self._checkpoints) if it.position <= position)

    def add(self, taken: Taken, edited_lately: Container[str | None]) -> None:
        """If there are too many, the one goes that saves the least over the one before it."""

        def worth(pair: tuple[Checkpoint, Checkpoint]) -> tuple[bool, float]:
            before, checkpoint = pair
            assert checkpoint.taken is not None
            return checkpoint.taken.path in edited_lately, checkpoint.seconds - before.seconds

        self._checkpoints.append(Checkpoint(taken.left.claim(), taken))
        if len(self._checkpoints) > MOST_CHECKPOINTS + 1:
            _, least = min(itertools.pairwise(self._checkpoints[:-1]), key=worth)
            self._checkpoints.remove(least)
            least.template.close()

    def drop_after(self, position: int) -> None:
        while self._checkpoints and self._checkpoints[-1].position > position:
            self._checkpoints.pop().template.close()

    def close(self) -> None:
        self.drop_after(-1)

"""Which import made each object.

The collector's youngest generation lists objects in the order in which they were made. So making
a marker whenever another module begins to run is all that it costs while they run. What other
threads make meanwhile is put down to the import too, which can only make it look less clean.
"""

import gc
import itertools
from collections.abc import Hashable

from .._hooks import identity, places_of
from .._registry import ListHook


class _Marker:
    __slots__ = ("maker",)

    def __init__(self, maker: Hashable) -> None:
        self.maker = maker


class AllocationTracker:
    """Records who creates each object, with the collector paused, until `finish` is called."""

    def __init__(self) -> None:
        self._markers: list[_Marker] = []
        # The creators of the objects before the first marker, and of those after the last.
        self._maker: Hashable = None
        self._latest: Hashable = None
        self._born: dict[Hashable, list[object]] = {}
        self._was_collecting = gc.isenabled()
        gc.disable()
        self._hook = ListHook(gc, "callbacks", self._before_collection)
        self._hook.open()

    def credit(self, maker: Hashable) -> None:
        """Attribute new objects to `maker` from now on, or to nobody if it is None."""
        if maker is not self._latest:
            self._latest = maker
            self._markers.append(_Marker(maker))

    def finish(self) -> dict[Hashable, list[object]]:
        """Stop tracking, and return the new objects by their creator."""
        self._hook.close()
        self._collect_young()
        # Makes all objects old at once. Collecting would go through them once for each generation.
        gc.freeze()
        gc.unfreeze()
        if self._was_collecting:
            gc.enable()
        born, self._born = self._born, {}
        return born

    def _before_collection(self, phase: str, details: dict[str, int]) -> None:
        if phase == "start":
            self._collect_young()

    def _collect_young(self) -> None:
        if self._maker is None and not self._markers:
            return
        young = gc.get_objects(0)
        ours = {identity(it) for it in self._markers}
        cuts = []
        for at in places_of(_Marker, young):  # a comprehension would put the list in its own cell
            if identity(young[at]) in ours:
                cuts.append(at)
        for start, end in itertools.pairwise([-1, *cuts, len(young)]):
            if start >= 0:
                self._maker = young[start].maker
            if self._maker is not None:
                self._born.setdefault(self._maker, []).extend(young[start + 1 : end])
        self._markers.clear()

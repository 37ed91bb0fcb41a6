"""Collecting an import's garbage as cheaply as it can be done.

Nearly all that an import makes stays, and going through it again is what takes the collector's
time. So each object is looked at once, while it is still in the processor's cache. That happens
between modules, where a class that its decorator has replaced is sure to be garbage already.
"""

import gc
from types import ModuleType

from .._libraries import reloader_internals

_OBJECTS_BETWEEN_COLLECTIONS = 5_000
# Automatic collection starts only if a module makes this many objects without importing another.
_MOST_OBJECTS = 1_000_000


class YoungGarbage(reloader_internals.Listener):
    """Collects only the youngest generation, between modules, until `collect_as_usual`."""

    def __init__(self, importer: reloader_internals.Importer) -> None:
        self._listeners = importer.listeners
        self._usual = gc.get_threshold()[0]
        self._listeners.append(self)
        # An application that works its thresholds out from ours would never collect again.
        self._patch = reloader_internals.MonkeyPatch(
            gc, "get_threshold", self._thresholds_of_the_application
        )
        self._patch.open()
        gc.set_threshold(_MOST_OBJECTS)

    def _thresholds_of_the_application(self) -> tuple[int, ...]:
        young, *older = self._patch.plain()
        return self._usual if young == _MOST_OBJECTS else young, *older

    def after_module(
        self, module: ModuleType, is_project: bool, error: BaseException | None
    ) -> None:
        if gc.get_count()[0] > _OBJECTS_BETWEEN_COLLECTIONS and gc.isenabled():
            gc.collect(0)

    def collect_as_usual(self) -> None:
        self._listeners.remove(self)
        gc.set_threshold(*self._thresholds_of_the_application())
        self._patch.close()

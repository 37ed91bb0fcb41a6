"""Keeping an exception in our checkpoint code from being raised on the app's import line."""

import logging
import os
from collections.abc import Callable, Sequence
from types import ModuleType

from ractor_core._internal_api import ForkedTemplate, Resumed

from .._libraries import reloader_internals
from .obstacle import Obstacle

logger = logging.getLogger("uvicorn.error")

Forked = ForkedTemplate | Resumed | Obstacle | None


def try_to_fork(fork: Callable[[], Forked]) -> Forked:
    """Call `fork`, which looks at the process and then forks it. An exception means no checkpoint.

    Other threads can close a descriptor or a file while we look at it, so this is no rarity.
    """
    pid = os.getpid()
    try:
        return fork()
    except Exception as error:
        logger.debug("Cannot take a checkpoint", exc_info=True)
        if os.getpid() != pid:  # A new worker, which the main process will replace.
            os._exit(1)
        return Obstacle("Shunter", f"could not take a checkpoint ({error!r})")


class Guard(reloader_internals.Listener):
    """Notifies `listeners` as an importer would, and gives their exceptions to `on_error`."""

    def __init__(
        self,
        listeners: Sequence[reloader_internals.Listener],
        on_error: Callable[[Exception], None],
    ) -> None:
        self._listeners, self._on_error = listeners, on_error

    def _notify(self, event: str, *arguments: object) -> None:
        try:
            for each in reversed(self._listeners) if event == "after_module" else self._listeners:
                getattr(each, event)(*arguments)
        except Exception as error:
            self._listeners = ()
            self._on_error(error)

    def before_import(self, name: str) -> None:
        self._notify("before_import", name)

    def after_import(self, name: str, module: object) -> None:
        self._notify("after_import", name, module)

    def before_module(self, module: ModuleType, path: str, is_project: bool) -> None:
        self._notify("before_module", module, path, is_project)

    def before_reading(self, source: reloader_internals.Source) -> None:
        self._notify("before_reading", source)

    def before_step(self, source: reloader_internals.Source) -> None:
        self._notify("before_step", source)

    def after_module(
        self, module: ModuleType, is_project: bool, error: BaseException | None
    ) -> None:
        self._notify("after_module", module, is_project, error)

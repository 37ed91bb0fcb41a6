"""Detecting random draws during an import. Workers forked after one would all share its result."""

import os
import random
import sys
from collections.abc import Callable
from types import ModuleType

from .. import _cpython
from .._libraries import reloader_internals
from .forking import Forker

_SOURCES = ((os, "urandom"), (os, "getrandom"), (random, _cpython.RANDOMS_URANDOM))


class RandomDraws(reloader_internals.Listener):
    """Calls `on_draw` at each draw. Those of a library's own import do not count, because many
    libraries make one, and --preload-app would then share nothing."""

    def __init__(self, forker: Forker, on_draw: Callable[[], None]) -> None:
        self._forker, self._on_draw = forker, on_draw
        self._positions = forker.generators.positions()
        self._hooks = [
            reloader_internals.CallHook(*it, lambda *_: on_draw())
            for it in _SOURCES
            if hasattr(*it)
        ]
        for hook in self._hooks:
            hook.patch.open()

    def close(self) -> None:
        for hook in self._hooks:
            hook.patch.close()
            # `from os import urandom` has made copies, which must be the real function again.
            name = hook.patch.plain.__name__
            for module in list(sys.modules.values()):
                if type(module) is ModuleType and vars(module).get(name) is hook:
                    setattr(module, name, hook.patch.plain)

    def look(self) -> None:
        """Call `on_draw` if any generator's state has changed, or a new generator has appeared.

        Generators do not report their draws, so their states have to be compared.
        """
        if self._forker.generators.positions() != self._positions:
            self._on_draw()

    def before_module(self, module: ModuleType, path: str, is_project: bool) -> None:
        if self._forker.is_called_by_project:
            self.look()

    def after_module(
        self, module: ModuleType, is_project: bool, error: BaseException | None
    ) -> None:
        if not is_project and self._forker.is_called_by_project:
            self._positions = self._forker.generators.positions()

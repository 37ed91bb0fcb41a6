"""The handlers that the import registers with `os.register_at_fork`."""

import functools
import os
import sys
import traceback
from collections.abc import Callable

from .._libraries import reloader_internals


class ForkHandlers:
    def __init__(self) -> None:
        # Given the name of a module, it says whether that module's handlers are to be left out now.
        self.should_skip: Callable[[str], bool] = lambda module: False
        self._packages: set[str] = set()
        self._patch = reloader_internals.MonkeyPatch(os, "register_at_fork", self._register)
        self._patch.open()

    def close(self) -> None:
        self._patch.close()

    def could_deadlock(self) -> bool:
        """Return whether this thread is inside a function of a package that has such a handler.

        The function may hold a lock that the handler takes. loguru's `add` does, and imports
        multiprocessing meanwhile. A `__getattr__` that imports is only a package's lazy import.
        """
        return any(
            frame.f_code.co_name not in ("<module>", "__getattr__")
            and _package_of(reloader_internals.module_of(frame)) in self._packages
            for frame, _ in traceback.walk_stack(sys._getframe())
        )

    def _register(self, **handlers: Callable[[], object]) -> None:
        module = reloader_internals.module_of(sys._getframe(1))
        if (package := _package_of(module)) not in reloader_internals.OUR_PACKAGES:
            self._packages.add(package)

        def call(handler: Callable[[], object]) -> None:
            if not self.should_skip(module):
                handler()

        self._patch.plain(
            **{
                when: functools.partial(call, it) if callable(it) else it
                for when, it in handlers.items()
            }
        )


def _package_of(module: str) -> str:
    """A module of the standard library stands alone: importlib.metadata is not all of importlib."""
    package = module.partition(".")[0]
    return module if package in sys.stdlib_module_names else package

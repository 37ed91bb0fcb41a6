"""Asking macOS for its proxy settings in another process, while an import takes checkpoints.

urllib asks the system through `_scproxy`, and so does every client of httpx or requests. The system
answers with the help of threads, after which this process could never fork safely again.
"""

import ast
import contextlib
import copy
import functools
import subprocess
import sys
from types import ModuleType
from typing import Any

from .._libraries import reloader_internals

# urllib.request imports these two from `_scproxy`.
_FUNCTIONS = ("_get_proxies", "_get_proxy_settings")
_PROGRAM = f"import _scproxy; print(ascii({{it: getattr(_scproxy, it)() for it in {_FUNCTIONS}}}))"
_TIMEOUT_SECONDS = 10


class SystemProxies:
    def __init__(self) -> None:
        self._patches: dict[str, reloader_internals.MonkeyPatch] = {}
        if module := sys.modules.get("urllib.request"):
            self.note_import(module)

    def close(self) -> None:
        for patch in self._patches.values():
            patch.close()

    def note_import(self, module: ModuleType) -> None:
        if module.__name__ == "urllib.request":
            for name in (vars(module).keys() & _FUNCTIONS) - self._patches.keys():
                answer = functools.partial(self._answer, name)
                self._patches[name] = reloader_internals.MonkeyPatch(module, name, answer)
                self._patches[name].open()

    def _answer(self, name: str) -> Any:
        if self._patches[name].users and name in self._answers:
            return copy.deepcopy(self._answers[name])
        return self._patches[name].plain()

    @functools.cached_property
    def _answers(self) -> dict[str, Any]:
        """What each function returns. Empty if the other process failed, so that this one asks."""
        failures = (OSError, subprocess.SubprocessError, SyntaxError, ValueError, TypeError)
        with reloader_internals.Unobserved(), contextlib.suppress(*failures):
            printed = subprocess.check_output(
                [sys.executable, "-P", "-c", _PROGRAM],
                stdin=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                timeout=_TIMEOUT_SECONDS,
            )
            return dict(ast.literal_eval(printed.decode()))
        return {}

"""Commands that the import ran. One whose output it captured can be run again and compared."""

import os
import subprocess
from collections.abc import Callable
from typing import Any, NamedTuple

from .._libraries import hosting
from .obstacle import Obstacle

_REPEATABLE_OPTIONS = (
    "cwd", "env", "shell", "executable", "text", "universal_newlines", "encoding", "errors",
)  # fmt: skip
_HARMLESS_OPTIONS = ("stdin", "stdout", "stderr", "bufsize", "close_fds", "startupinfo")


class Command(NamedTuple):
    arguments: Any
    options: dict[str, Any]
    timeout: float | None
    # Its exit status, and what it printed.
    result: tuple[int, Any, Any]

    @property
    def name(self) -> str:
        words = [self.arguments] if isinstance(self.arguments, str | bytes) else self.arguments
        return " ".join(map(os.fsdecode, [words] if isinstance(words, os.PathLike) else words))


def _repeatable(more: tuple[Any, ...], options: dict[str, Any]) -> dict[str, Any] | None:
    known = (*_REPEATABLE_OPTIONS, *_HARMLESS_OPTIONS)
    if more or any(value for name, value in options.items() if name not in known):
        return None
    stdin, stdout, stderr = (options.get(name) for name in ("stdin", "stdout", "stderr"))
    if stdout != subprocess.PIPE or not (stdin == subprocess.PIPE or _is_nowhere(stdin)):
        return None
    if stderr not in (subprocess.PIPE, subprocess.STDOUT):
        if not _is_nowhere(stderr):
            return None
        stderr = subprocess.DEVNULL
    return {name: options[name] for name in _REPEATABLE_OPTIONS if name in options} | {
        "cwd": os.path.abspath(options.get("cwd") or "."),
        "env": dict(os.environ if options.get("env") is None else options["env"]),
        "stdin": subprocess.DEVNULL, "stdout": stdout, "stderr": stderr,
    }  # fmt: skip


def _is_nowhere(stream: Any) -> bool:
    return stream in (None, subprocess.DEVNULL) or getattr(stream, "name", None) == os.devnull


class Commands:
    def __init__(
        self, blame: Callable[[str], Obstacle | None], on_captured: Callable[[Command], None]
    ) -> None:
        """`blame` gives None for a deed that is exempt."""
        # Those that have been started, and whose output has not been captured.
        self._open: dict[object, tuple[Obstacle, dict[str, Any] | None]] = {}

        def start(popen: Any, args: Any, *more: Any, **options: Any) -> None:
            self._start.plain(popen, args, *more, **options)
            is_watched = self._start.users and not hosting.is_quiet()
            if is_watched and (obstacle := blame("ran a command")):
                self._open[popen] = obstacle, _repeatable(more, options)

        def communicate(popen: Any, input: Any = None, timeout: float | None = None) -> Any:
            printed = self._communicate.plain(popen, input, timeout)
            if not input and (repeatable := self._open.get(popen, (None, None))[1]):
                del self._open[popen]
                on_captured(Command(popen.args, repeatable, timeout, (popen.returncode, *printed)))
            return printed

        self._start = hosting.Patch(subprocess.Popen, "__init__", start)
        self._communicate = hosting.Patch(subprocess.Popen, "communicate", communicate)
        self._start.open()
        self._communicate.open()

    def close(self) -> None:
        self._start.close()
        self._communicate.close()
        self._open.clear()

    def obstacle(self) -> Obstacle | None:
        return next((obstacle for obstacle, _ in self._open.values()), None)

    def says_the_same(self, command: Command) -> bool:
        # Past whatever the application has patched in, such as a tracer's note of each command.
        popen = subprocess.Popen.__new__(subprocess.Popen)
        try:
            self._start.plain(popen, command.arguments, **command.options)
            printed = self._communicate.plain(popen, None, command.timeout)
        except subprocess.TimeoutExpired:
            popen.kill()
            return False
        except (OSError, ValueError):
            return False
        return (popen.returncode, *printed) == command.result

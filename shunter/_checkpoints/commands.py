"""Commands that the import ran. A query whose output it captured can be run again and compared.

Any other command may have effects. It ends the checkpoints, so that each load runs it exactly once.
With --fast, only a command that is still running ends them.
"""

import functools
import os
import re
import subprocess
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any, NamedTuple

from ractor_core._internal_api import CAN_FORK

from .._libraries import reloader_internals
from .obstacle import Obstacle, is_exempt

_REPEATABLE_OPTIONS = (
    "cwd", "env", "shell", "executable", "text", "universal_newlines", "encoding", "errors",
)  # fmt: skip
_HARMLESS_OPTIONS = ("stdin", "stdout", "stderr", "bufsize", "close_fds", "startupinfo")
# Commands that only report something, such as the one by which Sentry finds the release.
_is_query = re.compile(
    r"(\S*/)?(git( -C \S+| --git-dir[= ]\S+| -c \S+)*"
    r" (describe|log|rev-list|rev-parse|show|status|(branch --show-current|--version)$)"
    r"|cat|date|echo|hostname|id|nproc|uname|which|whoami|\S+ --version$)( [^;&|<>`$\n]*)?"
).fullmatch


def command_line(arguments: Any) -> str:
    words = [arguments] if isinstance(arguments, str | bytes | os.PathLike) else arguments
    return " ".join(map(os.fsdecode, words))


def is_query(arguments: Any) -> bool:
    """Whether a command, as it is given to Popen, is known to have no effects."""
    return bool(_is_query(command_line(arguments).removeprefix("/bin/sh -c ")))


def on_first_command(
    roots: reloader_internals.Roots,
    callback: Callable[[], None],
    counts: Callable[[Any], bool] = lambda arguments: not is_query(arguments),
) -> Callable[[], None]:
    """Call back when the application first forks, or starts a command that `counts`.

    By default a command counts if it may have effects. The result is a function with which the
    caller can report a process that it has noticed in another way.
    """
    places = {"subprocess.Popen": 1, "os.system": 0}  # of the command, among the event's arguments
    is_pending = True

    def note_command() -> None:
        nonlocal is_pending
        if is_pending and not is_exempt(roots):
            is_pending = False
            callback()

    def hear(place: int, caller: FrameType, arguments: tuple[Any, ...]) -> None:
        if is_pending and counts(arguments[place]):
            note_command()

    for event, place in places.items():
        reloader_internals.subscribe(event, functools.partial(hear, place))
    # uvloop starts a command without an audit event, so forks count too, except for our own.
    if CAN_FORK:
        os.register_at_fork(
            after_in_parent=lambda: None if reloader_internals.is_unobserved() else note_command()
        )
    return note_command


class CapturedCommand(NamedTuple):
    """A query that the import ran, with all that is needed to run it again and compare."""

    arguments: Any
    options: dict[str, Any]
    timeout: float | None
    # Its exit status, and what it printed.
    result: tuple[int, Any, Any]

    @property
    def name(self) -> str:
        return command_line(self.arguments)


def _repeatable(more: tuple[Any, ...], options: dict[str, Any]) -> dict[str, Any] | None:
    """Return the Popen options with which to run a command again, or None if it cannot be."""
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
    """Watches the subprocesses that an import starts."""

    def __init__(
        self,
        blame: Callable[[str], Obstacle | None],
        on_captured: Callable[[CapturedCommand], None],
    ) -> None:
        """`blame` returns the obstacle for an action, or None if the action is exempt."""
        # Those that have been started, and whose output has not been captured.
        self._open: dict[Any, tuple[Obstacle, dict[str, Any] | None]] = {}

        def start(popen: Any, args: Any, *more: Any, **options: Any) -> None:
            self._start.plain(popen, args, *more, **options)
            is_watched = self._start.users and not reloader_internals.is_unobserved()
            if is_watched and (obstacle := blame("started a command")):
                self._open[popen] = (
                    obstacle,
                    _repeatable(more, options) if is_query(popen.args) else None,
                )

        def communicate(popen: Any, input: Any = None, timeout: float | None = None) -> Any:
            printed = self._communicate.plain(popen, input, timeout)
            if not input and (repeatable := self._open.get(popen, (None, None))[1]):
                del self._open[popen]
                on_captured(
                    CapturedCommand(popen.args, repeatable, timeout, (popen.returncode, *printed))
                )
            return printed

        self._start = reloader_internals.MonkeyPatch(subprocess.Popen, "__init__", start)
        self._communicate = reloader_internals.MonkeyPatch(
            subprocess.Popen, "communicate", communicate
        )
        self._start.open()
        self._communicate.open()

    def close(self) -> None:
        self._start.close()
        self._communicate.close()
        self._open.clear()

    def obstacles(self) -> Iterator[Obstacle]:
        for popen, (obstacle, _) in list(self._open.items()):
            yield obstacle._replace(is_external=popen.returncode is not None)

    def says_the_same(self, command: CapturedCommand) -> bool:
        """Run a captured command again, and return whether its status and output are unchanged."""
        # Bypass whatever the application has patched into Popen, such as a tracer.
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

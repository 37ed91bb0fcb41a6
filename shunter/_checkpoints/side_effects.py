"""Side effects of an import that a fork could not verify, such as a write or a connection.

No checkpoint is taken after one, so that each new worker repeats it as a cold start would. With
--fast, checkpoints go on after those that have changed only the outside world.
"""

import functools
import os
import sys
import traceback
from collections.abc import Callable
from types import FrameType, ModuleType
from typing import Any

from .._libraries import reloader_internals
from .commands import CapturedCommand, Commands
from .descriptors import open_descriptors
from .obstacle import Obstacle, is_exempt, is_in_project, place_of

_EVENTS = {
    "socket.connect": "connected to a service",
    "socket.sendto": "sent to a service",
    "socket.bind": "listened on a socket",
    "os.system": "started a command",
    "os.spawn": "started a command",
    "os.posix_spawn": "started a command",
    "os.fork": "started a process",
    "os.forkpty": "started a process",
    "os.kill": "signalled a process",
    "ractor_core.Ractor": "started a ractor",
    "builtins.input": "asked for input",
    "builtins.breakpoint": "stopped at a breakpoint",
}
_EXTERNAL_EVENTS = ("socket.connect", "socket.sendto", "os.system")
# The functions by which logging and loguru hand a record to a handler.
_LOGGING = {("logging", "Handler.handle"), ("loguru._handler", "Handler.emit")}
# Most libraries ask again each time, or in order to notice a fork. These make objects for one pid.
_KEEP_THE_PID = ("multiprocessing.process", "psutil")


class SideEffects(reloader_internals.Observer, reloader_internals.Listener):
    """Watches an import for the first side effect that ends the checkpoints."""

    def __init__(
        self,
        roots: reloader_internals.Roots,
        has_run: Callable[[Any], bool],
        on_command: Callable[[CapturedCommand], None],
        is_fast: bool = False,
    ) -> None:
        self._roots, self._is_fast = roots, is_fast
        self._has_run = has_run
        self._first: Obstacle | None = None
        self._drivers: list[Any] = []
        # The files that were opened to append to. One that stays open is a log.
        self._appended: dict[str, Obstacle | None] = {}
        # The folders and files that exempt code has made.
        self.made: list[str] = []
        # With --fast, those that other code has written to.
        self.written: set[str] = set()
        # For each obstacle that is only noticed at a fork, the latest line that could be its cause.
        self.places: dict[str, str] = {}
        self.commands = Commands(self._blame, on_command)
        self._handlers: dict[str, Callable[[FrameType, tuple[Any, ...]], None]] = {
            event: functools.partial(self._on_event, event) for event in _EVENTS
        }
        self._handlers["socket.__new__"] = self._on_socket
        for event, handler in self._handlers.items():
            reloader_internals.subscribe(event, handler)
        self._getpid = reloader_internals.CallHook(os, "getpid", self._on_getpid)
        self._getpid.patch.open()
        reloader_internals.observe(self)

    def close(self) -> None:
        reloader_internals.stop_observing(self)
        for event, handler in self._handlers.items():
            reloader_internals.unsubscribe(event, handler)
        self._getpid.patch.close()
        self.commands.close()

    @property
    def looks_unchanged(self) -> bool:
        """Whether no side effect is known yet. It is less thorough than `first`, but cheap."""
        return self._first is None and self._command() is None

    def first(self) -> Obstacle | None:
        """Return the first side effect that ends the checkpoints, or None."""
        if self._is_fast:
            return self._first or self._command()
        if self._first is None and any(map(self._has_run, self._drivers)):
            self._first = Obstacle("", "connected to a database", is_external=True)
        if self._first is None and self._appended:
            logs = self.logs()
            closed = (it for path, it in self._appended.items() if it and path not in logs)
            self._first = next(closed, None)
        return self._first or self._command()

    def _command(self) -> Obstacle | None:
        obstacles = self.commands.obstacles()
        return next((it for it in obstacles if not (self._is_fast and it.is_external)), None)

    def logs(self) -> dict[str, int]:
        """The inode of each file that is open to append to."""
        inodes = {status.st_ino for status in open_descriptors().values()}
        seen = {path: reloader_internals.signature(path) for path in self._appended}
        return {path: it[3] for path, it in seen.items() if it and it[3] in inodes}

    def note(self, action: str, is_external: bool = False) -> None:
        if not (is_external and self._is_fast):
            self._first = self._first or self._blame(action, is_external)

    def note_use(self, path: str, use: reloader_internals.Use, caller: FrameType) -> None:
        if use is reloader_internals.Use.READ and path in self._roots and not path.endswith(".py"):
            self.places[f"left {path} open"] = place_of(caller, self._roots)
        elif use is reloader_internals.Use.APPENDED and _is_logging(caller):
            self._appended.setdefault(path, None)
        elif use.is_write:
            self._note_write(path, use)

    def _note_write(self, path: str, use: reloader_internals.Use) -> None:
        action = f"wrote to {self._roots.shorten(path)}"
        if use is reloader_internals.Use.CONNECTED:
            action = "connected to a database"
        obstacle = self._first or self._blame(action, is_external=True)
        if use is reloader_internals.Use.APPENDED:
            self._appended[path] = obstacle
        elif obstacle is None and use is reloader_internals.Use.WRITTEN:
            self.made.append(path)
        elif not self._is_fast:
            self._first = obstacle
        if obstacle and self._is_fast:
            self.written.add(path)

    def after_module(
        self, module: ModuleType, is_project: bool, error: BaseException | None
    ) -> None:
        """Find a database driver's connect functions: connecting in C raises no audit event."""
        if "apilevel" in (names := vars(module)):
            classes = (names.get("Connection"), names.get("AsyncConnection"))
            with reloader_internals.Unobserved():
                for connect in (
                    names.get("connect"),
                    *(getattr(it, "connect", 0) for it in classes),
                ):
                    if code := getattr(connect, "__code__", None):
                        self._drivers.append(code)

    def _blame(self, action: str, is_external: bool = False) -> Obstacle | None:
        """Return an obstacle that names the project's running line, or None if it is exempt."""
        with reloader_internals.Unobserved():
            if is_exempt(self._roots):
                return None
            return Obstacle(place_of(sys._getframe(), self._roots), action, is_external)

    def _on_event(self, event: str, caller: FrameType, arguments: tuple[Any, ...]) -> None:
        if reloader_internals.module_of(caller) != "subprocess":
            self.note(_EVENTS[event], event in _EXTERNAL_EVENTS)

    def _on_socket(self, caller: FrameType, arguments: tuple[Any, ...]) -> None:
        """Remember which line made a socket. It may be for an event loop, which makes a pair."""
        for name in ("a socket", "an event loop"):
            self.places[f"left {name} open"] = place_of(caller, self._roots)

    def _on_getpid(self, caller: FrameType, arguments: tuple[Any, ...]) -> None:
        # `current_process().pid` only hands the number on, as it does for each line loguru logs.
        if caller.f_code.co_qualname == "BaseProcess.ident":
            caller = caller.f_back or caller
        if (
            is_in_project(caller, self._roots)
            or reloader_internals.module_of(caller) in _KEEP_THE_PID
        ):
            self.note("asked for its process id")


def _is_logging(caller: FrameType) -> bool:
    frames = (frame for frame, _ in traceback.walk_stack(caller))
    return any(
        (reloader_internals.module_of(it), it.f_code.co_qualname) in _LOGGING for it in frames
    )

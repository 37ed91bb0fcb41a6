"""This process's identity among the ractors, and its connection to the keeper.

Once the keeper is started nothing here takes a lock, so it can be used from any thread, from a
signal handler and from a finalizer.
"""

from __future__ import annotations

import atexit
import contextlib
import itertools
import os
import select
import sys
import threading
from collections.abc import Callable, Sequence
from typing import Any

from .._errors import RactorError
from .descriptors import Descriptor
from .mailbox import Mailbox
from .protocol import CONTROL_FD, CONTROL_TYPE, INCOMING_FD, LIFELINE_FD, SERIAL_BITS, Channel
from .spawning import Spawn, spawn
from .system import CAN_FORK, require_fork

PACKAGE_FOLDER = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))
_KEEPER_GONE = "ractors cannot go on: their keeper process has ended, or is out of open files"
_SECONDS_BETWEEN_PROBES = 0.1
_MOST_PROBES = 100  # A keeper that is out of open files cannot even say that it got nothing.
_NOT_FOR_THE_KEEPER = (b"PYTHONPATH", b"PYTHONINSPECT")
# A bare module stands in for the package, so that the keeper imports only what it uses.
_KEEPER_PROGRAM = (
    "import sys; p = sys.modules['ractor_core'] = type(sys)('ractor_core');"
    " p.__path__ = sys.argv[1:2]; from ractor_core._keeper.main import main; main(int(sys.argv[2]))"
)


class Question:
    """A request to the keeper whose answer may take long. `fd` stays readable once it is there."""

    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._lock = threading.RLock()
        self.fd = channel.fileno()
        self.answered = False
        self.answer: Any = None

    def poll(self) -> bool:
        with self._lock:
            if not self.answered:
                try:
                    self.answer, _ = self._channel.get(wait=False)
                except BlockingIOError:
                    return False
                except (EOFError, ConnectionError):
                    raise link.lost() from None
                self.answered = True
        return True


class Link:
    def __init__(self) -> None:
        self._control: Channel | None = None
        # Given by the modules that build on this one.
        self.introduce_main: Callable[[], tuple[tuple[Any, ...], Mailbox]]
        self.on_new_identity: list[Callable[[], None]] = []
        self.become(None)

    def become(
        self, ractor: int | None, main: int | None = None, control: Channel | None = None
    ) -> None:
        """Take on a new identity; without `main`, as the main ractor of a family of its own."""
        prefix = int.from_bytes(os.urandom(8)) | 1 << 64
        self.new_id = itertools.count(prefix << SERIAL_BITS).__next__
        self.me = ractor or self.new_id()
        self.main = main or self.me
        self._control = control
        self._keeper: tuple[int, Descriptor] | None = None
        self._introduction: object = None
        self._starting = threading.RLock()
        self._exiting = False
        self.forking_a_ractor = False
        for reset in self.on_new_identity:
            reset()

    def rename(self, ractor: int | None) -> None:
        """Take on a new identity in the same family."""
        self.become(ractor, self.main, self._control)

    def after_fork(self) -> None:
        """Give an application's own fork a new identity, so it cannot act as its parent ractor."""
        if not self.forking_a_ractor:
            self.become(None)

    @property
    def connected(self) -> bool:
        return self._control is not None

    def tell(self, name: str, *arguments: Any, fds: Sequence[int] = ()) -> None:
        """Send the keeper a request that has no answer. Start the keeper if there is none."""
        self._put((name, self.me, False, arguments), fds)

    def tell_if_connected(self, name: str, *arguments: Any) -> None:
        """Like `tell`, but do nothing if there is no keeper. Finalizers use this."""
        if self._control is not None:
            with contextlib.suppress(OSError):
                self._put_on(self._control, (name, self.me, False, arguments), ())

    def tell_within(self, seconds: float, name: str, *arguments: Any, fds: Sequence[int]) -> bool:
        """Like `tell`, but return False if the keeper is gone or cannot take the request in time.

        The caller must keep `fds` open.
        """
        if self._control is not None:
            poller = select.poll()
            poller.register(self._control, select.POLLOUT)
            if poller.poll(max(0, int(seconds * 1000))):
                with contextlib.suppress(OSError):
                    self._control.put((name, self.me, False, arguments), fds)
                    return True
        return False

    def ask(self, name: str, *arguments: Any) -> Question:
        """Send a request, and return a Question to poll for its answer."""
        return Question(self._open_channel(name, arguments))

    def call(self, name: str, *arguments: Any) -> Any:
        """Send a request that the keeper answers at once, and return the answer."""
        return self.fetch(name, *arguments)[0]

    def fetch(self, name: str, *arguments: Any) -> tuple[Any, list[Descriptor]]:
        """Like `call`, but also return the descriptors that came with the answer."""
        channel = self._open_channel(name, arguments)
        try:
            return channel.get(wait=True)
        except (EOFError, ConnectionError):
            raise self.lost() from None

    def _open_channel(self, name: str, arguments: tuple[Any, ...]) -> Channel:
        require_fork()
        ours, theirs = Channel.pair()
        self._put((name, self.me, True, arguments), [theirs.fd])
        return ours

    def _put(self, request: tuple[Any, ...], fds: Sequence[int]) -> None:
        try:
            self._put_on(self._control or self.start_keeper(), request, fds)
        except ConnectionError:
            raise self.lost() from None

    def _put_on(self, control: Channel, request: tuple[Any, ...], fds: Sequence[int]) -> None:
        if receipt := control.put(request, fds):
            for _ in range(_MOST_PROBES):
                if receipt.wait(_SECONDS_BETWEEN_PROBES):
                    return
                control.put(("catch_up", self.me, False, ()))  # Raises if the keeper is gone.

    def start_keeper(self, spawn: Spawn = spawn, *first: tuple[str, tuple[Any, ...]]) -> Channel:
        """Start the keeper unless it runs. It serves the `first` requests before any others."""
        require_fork()
        with self._starting:
            if self._control is None:
                control, incoming = Channel.pair(CONTROL_TYPE)
                watched, lifeline = map(Descriptor, os.pipe())
                arguments, mailbox = self.introduce_main()
                receipt = control.put(("main", self.me, False, arguments), mailbox.fds)
                # Kept, as there is no keeper yet to wait for.
                self._introduction = receipt and (receipt, mailbox)
                for name, arguments in first:
                    control.put((name, self.me, False, arguments))
                command = [sys.executable, "-S", "-P", "-c", _KEEPER_PROGRAM]
                pid = spawn(
                    [*command, PACKAGE_FOLDER, str(os.getpid())],
                    {k: v for k, v in os.environb.items() if k not in _NOT_FOR_THE_KEEPER},
                    {
                        CONTROL_FD: control.fileno(),
                        LIFELINE_FD: watched.fd,
                        INCOMING_FD: incoming.fd,
                    },
                )
                self._keeper, self._control = (pid, lifeline), control
            return self._control

    def lost(self) -> BaseException:
        if self._exiting and threading.current_thread() is not threading.main_thread():
            return SystemExit()  # Ends a daemon thread quietly, as the exit is about to.
        return RactorError(_KEEPER_GONE)

    def stop_keeper(self) -> None:
        """At exit, have the keeper kill all other ractors, and wait until it has ended.

        The keeper would do so anyway just after this process exits, but then the ractors would
        outlive it for a moment.
        """
        if self._keeper is not None:
            (pid, lifeline), self._keeper = self._keeper, None
            self._exiting = True
            with contextlib.suppress(BrokenPipeError):
                os.write(lifeline.fd, b"x")
            with contextlib.suppress(ChildProcessError):
                os.waitpid(pid, 0)


link = Link()
atexit.register(link.stop_keeper)
if CAN_FORK:
    os.register_at_fork(after_in_child=link.after_fork)

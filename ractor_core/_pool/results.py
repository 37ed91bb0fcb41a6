"""Reads the port that a pool's results arrive at.

Normally the pool's thread reads it. But much of a short task's time would go on waking that thread,
only for it to wake the thread that wants the result. So the thread that wants the result may read
the port directly for a moment.
"""

from __future__ import annotations

import contextlib
import select
import threading
from collections.abc import Callable

from .._messages.copying import decode
from .._ports.port import ClosedError, Port, own_inbox
from .._waiting.waits import Pollable

# A thread that reads directly does not notice a worker's death, so it soon leaves the wait to the
# pool's thread.
_DIRECT_READ_MILLISECONDS = 2


class ResultReader:
    """Calls `settle` with each task's number, whether it succeeded, and its value or error.

    If a KeyboardInterrupt cuts `settle` short in `read_directly`, it is called again with the same
    result.
    """

    def __init__(self, settle: Callable[[int, bool, bytes], None]) -> None:
        self.port = Port()
        self._settle = settle
        reader = own_inbox(self.port)._reader
        assert reader is not None
        self._reader, self._notifier = reader, reader.mailbox.notifier
        self._listener = select.poll()
        self._listener.register(self._notifier.fd, select.POLLIN)
        self._reading = threading.Lock()
        self._fetched = reader.queue  # Results, and None for a mere waking.
        # The pool's thread watches the notifier through this epoll object, so that `read_directly`
        # can switch its notifications off without waking it.
        self._relay = select.epoll() if hasattr(select, "epoll") else None
        if self._relay:
            self._relay.register(self._notifier.fd, select.POLLIN)

    def wake(self) -> None:
        """End `settle_until`. It takes no lock, so a finalizer can call it."""
        with contextlib.suppress(ClosedError):
            self.port.send(None)

    def close(self) -> None:
        with self._reading:
            self.port.close()
            if self._relay:
                self._relay.close()
            # The pool's descriptors go now, and not when the collector finds this circle.
            del self._settle, self._notifier, self._reader
            self._relay = None

    def settle_until(self, notifiers: list[Pollable], is_done: Callable[[], bool]) -> None:
        """Settle results until one of `notifiers` is readable, `is_done()`, or `wake` is called."""
        poller, ours = select.poll(), self._relay.fileno() if self._relay else self._notifier.fd
        for fd in (ours, *(notifier.fd for notifier in notifiers)):
            poller.register(fd, select.POLLIN)
        while poller.poll() == [(ours, select.POLLIN)] and self.settle_arrived() and not is_done():
            pass

    def settle_arrived(self) -> bool:
        """Settle the results that have arrived. Return False if `wake` was called."""
        only_results = True
        with self._reading:
            self._fetch()
            while self._fetched:
                if result := decode(self._fetched.popleft()):
                    self._settle(*result)
                else:
                    only_results = False
        return only_results

    def read_directly(self, number: int) -> None:
        """Settle this one task in the calling thread, if its result is next and comes at once."""
        if self._reading.locked():  # Perhaps by this thread, which is then in a callback.
            return
        with self._reading:
            if not self._relay:
                return
            try:
                self._relay.modify(self._notifier.fd, 0)
                if self._listener.poll(_DIRECT_READ_MILLISECONDS):
                    self._fetch()
                    # The result stays queued until it is settled, so that Ctrl-C cannot lose it.
                    result = self._fetched and decode(self._fetched[0])
                    if result and result[0] == number:
                        self._settle(*result)
                        self._fetched.popleft()
                    if self._fetched:
                        self._notifier.notify()
            except BaseException:
                self._notifier.notify()
                raise
            finally:
                self._relay.modify(self._notifier.fd, select.POLLIN)

    def _fetch(self) -> None:
        # The notifier is reset first. A thread that a result wakes then finds the reader going to
        # sleep, and need not compete with it for the GIL.
        self._notifier.reset()
        self._reader.read_all()

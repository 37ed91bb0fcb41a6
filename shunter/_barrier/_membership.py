"""Which coordinator this process's gate answers to."""

import os
import threading

from ractor_core import Port

from .._process import executor
from ._coordinator import Coordinator
from ._gate import Gate
from ._messages import LocalMailbox, Mailbox

_gate: Gate | None = None
_lock = threading.Lock()


def join(coordinator: Mailbox) -> None:
    """Make this worker take part in its pool's barriers. Call it before any execution starts."""
    global _gate
    _gate = Gate(executor, coordinator, Port())


def is_standing_still() -> bool:
    """Whether this process runs nothing but, at most, the block of a barrier."""
    return _gate is not None and _gate.is_standing_still


def own_gate() -> Gate:
    """Outside a pool, as under another server, a process coordinates only itself."""
    global _gate
    with _lock:
        # A gate that came through a fork has lost its thread.
        if _gate is None or _gate.pid != os.getpid():
            coordinator = Coordinator(LocalMailbox())
            coordinator.start()
            _gate = Gate(executor, coordinator.port, LocalMailbox())
        return _gate

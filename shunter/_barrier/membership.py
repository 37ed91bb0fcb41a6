"""Which coordinator this process answers to."""

import logging
import os
import threading

from ractor_core import Port

from .._process import executor
from .coordinator import Coordinator
from .messages import LocalPort, MessagePort
from .participant import Participant

_pool: tuple[int, MessagePort] | None = None
_participant: Participant | None = None
_has_unreachable_peers = False
_lock = threading.Lock()


def belong_to(coordinator: MessagePort) -> None:
    """Make this worker's barriers span all the workers of this coordinator.

    Other workers' barriers halt this one only after `take_part`, which must be called before any
    request. That call starts a thread, so it is put off until the import is over, unless the import
    itself uses a barrier.
    """
    global _pool
    _pool = os.getpid(), coordinator


def stand_alone() -> None:
    """Note that the server has other workers, which this one's barriers cannot halt."""
    global _has_unreachable_peers
    _has_unreachable_peers = True


def is_standing_still() -> bool:
    """Whether this process runs nothing but, at most, the block of a barrier."""
    return _participant is not None and _participant.is_standing_still


def take_part() -> Participant:
    """Return this process's participant, and create it on the first call.

    A process without a coordinator, as under another server, gets one of its own.
    """
    global _participant
    with _lock:
        # A participant that was inherited through a fork has lost its thread.
        if _participant is None or _participant.pid != os.getpid():
            if _pool is not None and _pool[0] == os.getpid():
                _participant = Participant(executor, _pool[1], Port())
            else:
                if _has_unreachable_peers:
                    logging.getLogger("uvicorn.error").warning(
                        "shunter.barrier() holds back only this worker, because uvicorn's own"
                        " server runs the others. Use one worker if it must hold back all requests."
                    )
                coordinator = Coordinator(LocalPort())
                coordinator.start()
                _participant = Participant(executor, coordinator.port, LocalPort())
        return _participant

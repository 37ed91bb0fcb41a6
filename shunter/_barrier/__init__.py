"""Runs a block while no other execution runs in any worker.

Each process has a Participant, which can hold back new executions. One Coordinator, in the main
process, halts all participants for the oldest claim, and grants the claim once each of them has
reported that its process is idle.
"""

from .block import barrier
from .coordinator import Coordinator
from .membership import belong_to, is_standing_still, stand_alone, take_part
from .messages import MessagePort

__all__ = [
    "Coordinator",
    "MessagePort",
    "barrier",
    "belong_to",
    "is_standing_still",
    "stand_alone",
    "take_part",
]

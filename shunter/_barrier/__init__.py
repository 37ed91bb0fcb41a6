"""Stop the world: run a block while no other execution runs in any worker.

Each process has a Participant, which can brake its executor. One Coordinator, in the main process,
halts all of them for the oldest claim, and grants it once each has said that its process is quiet.
"""

from .block import barrier
from .coordinator import Coordinator
from .membership import belong_to, is_standing_still, take_part
from .messages import MessagePort

__all__ = ["Coordinator", "MessagePort", "barrier", "belong_to", "is_standing_still", "take_part"]

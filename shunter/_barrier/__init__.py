"""Stop the world: run a block while no other execution runs in any worker.

Each process has a Gate in front of its executor. One Coordinator, in the main process, closes all
gates for the oldest claim, and grants it once every gate has reported that its process is quiet.
"""

from ._block import barrier
from ._coordinator import Coordinator
from ._membership import belong_to, is_standing_still, own_gate
from ._messages import Mailbox

__all__ = ["Coordinator", "Mailbox", "barrier", "belong_to", "is_standing_still", "own_gate"]

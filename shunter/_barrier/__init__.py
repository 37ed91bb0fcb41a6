"""Stop the world: run a block while no other execution runs in any worker.

Each process has a Gate in front of its executor. One Coordinator, in the main process, closes all
gates for the oldest claim, and grants it once every gate has reported that its process is quiet.
"""

from ._block import barrier
from ._coordinator import Coordinator
from ._membership import is_standing_still, join

__all__ = ["Coordinator", "barrier", "is_standing_still", "join"]

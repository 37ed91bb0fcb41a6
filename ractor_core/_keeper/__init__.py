"""The keeper: one small process that outlives every ractor and runs none of the user's code.

Messages do not pass through the keeper. It tells senders where a port is, holds descriptors and
results until they are collected, grants locks, notices when ractors end, and kills them all when
the main ractor is gone.

Every process sends its requests to the same socket, the control socket. So the keeper learns of
events in the order in which they happened. For example, it hears of a new port before any ractor
that was sent that port can ask for it.
"""

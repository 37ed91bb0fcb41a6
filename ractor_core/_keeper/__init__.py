"""The keeper: one small process that outlives every ractor and runs none of the user's code.

Messages do not pass through it. It introduces senders to ports, holds descriptors and results
until they are collected, grants locks, sees ractors end, and ends them all when main is gone.

Every process writes to the same socket, the hotline. So the keeper learns of things in the order
in which they happened: of a port, say, before anyone who was sent that port can ask for it.
"""

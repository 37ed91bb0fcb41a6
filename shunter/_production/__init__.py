"""The server without --reload: workers accept from shared sockets, under a supervisor.

In the main process, `supervisor` handles signals, `pool` keeps enough workers of the current
`generation`, `worker_handle` stands for one worker, and `watchdog` finds those that are stuck.

In a worker, `worker` runs the steps: `importing`, `startup`, accepting connections (`acceptor` and
`fair_share`), and `drain`.

The two sides talk through `messages` and the `scoreboard`. A `snapshot` passes the project's code
on to later workers.
"""

from .supervisor import serve

__all__ = ["serve"]

"""Who holds and who awaits each lock. A lock that nobody wants has no state anywhere."""

from __future__ import annotations

from .request import KeeperRequest


class Locks:
    def __init__(self) -> None:
        # For each lock, requests by ticket in order of arrival. The first is the holder's.
        self._queues: dict[int, dict[int, KeeperRequest]] = {}

    def on_acquire(self, request: KeeperRequest, lock: int, ticket: int) -> None:
        queue = self._queues.setdefault(lock, {})
        queue[ticket] = request
        if len(queue) == 1:
            request.answer()

    def on_release(self, request: KeeperRequest, lock: int, ticket: int) -> None:
        """Release the lock or cancel the wait for it. One request does both, to avoid a race."""
        self._remove(lock, ticket)

    def on_locked(self, request: KeeperRequest, lock: int) -> None:
        request.answer(lock in self._queues)

    def release_all_of(self, ractor: int) -> None:
        for lock, queue in list(self._queues.items()):
            for ticket in [ticket for ticket in queue if queue[ticket].sender == ractor]:
                self._remove(lock, ticket)

    def _remove(self, lock: int, ticket: int) -> None:
        queue = self._queues.get(lock, {})
        queue.pop(ticket, None)
        if queue:
            next(iter(queue.values())).answer()  # Only a request's first answer is sent.
        else:
            self._queues.pop(lock, None)

"""In a worker's main process: no job starts once the code is outdated.

Celery acknowledges a message when its job starts, if not later. So a job that is turned away here
is still the broker's, even if this process dies.
"""

import functools
import sys
import threading
import weakref
from collections.abc import Callable
from typing import Any

from celery import signals
from celery.concurrency import prefork, solo
from celery.worker import state

from ..._libraries import reloader_internals
from ._journal import Journal


class JobRefused(Exception):
    """Stops a pool's thread before it acknowledges and runs a job."""


class JobAdmission:
    def __init__(self, consumer: Any, journal: Journal) -> None:
        self._journal = journal
        # The other pools queue jobs inside themselves, for any length of time.
        self._starts_at_once = isinstance(consumer.pool, prefork.TaskPool | solo.TaskPool)
        # A greenlet prints any other exception that ends it.
        is_green = consumer.pool.is_green
        self._refusal = sys.modules["greenlet"].GreenletExit if is_green else JobRefused
        self._lock = threading.Lock()
        # In the order of their arrival. Celery drops a request that is revoked or has expired.
        self._unstarted: weakref.WeakKeyDictionary[Any, None] = weakref.WeakKeyDictionary()
        self._unopened: list[Any] = []
        self._started: weakref.WeakSet[Any] = weakref.WeakSet()

        patch: reloader_internals.MonkeyPatch = reloader_internals.MonkeyPatch(
            consumer, "create_task_handler", lambda: functools.partial(self._receive, patch.plain())
        )
        patch.open()
        signals.task_received.connect(self._guard, weak=False)

    def has_closed(self) -> bool:
        """Return whether the code is already known to be outdated. This checks no files."""
        with self._lock:
            self._journal.read()
            return self._journal.outdated is not None

    def running(self) -> int:
        with self._lock:
            return sum(request in state.reserved_requests for request in self._started)

    def take_unstarted(self) -> list[Any]:
        """Return the messages of the jobs that will not run here. Call it after `has_closed`."""
        with self._lock:
            requests = [request for request in self._unstarted if not request.acknowledged]
            messages = [request.message for request in requests] + self._unopened
            for request in requests:
                request.acknowledged = True  # no longer ours to acknowledge
            self._unopened = []
            return messages

    def _receive(self, handle: Callable[[Any], object], message: Any) -> None:
        """Pass a message to Celery, unless the code is outdated.

        Old code must not even decode a message, because it would discard one for a new task.
        """
        with self._lock:
            if self._journal.check():
                self._unopened.append(message)
                return
        handle(message)

    def _guard(self, request: Any, **_: object) -> None:
        """Make the job check again, as it starts, that the code is up to date.

        A job may wait long after it has arrived: for a free slot, its ETA or a rate limit.
        """
        execute, accept = request.execute_using_pool, request.on_accepted

        def execute_if_admitted(*arguments: Any, **keywords: Any) -> Any:
            return execute(*arguments, **keywords) if self._admit(request) else None

        def accept_if_admitted(*arguments: Any) -> None:
            if not self._admit(request):
                raise self._refusal(request.id)
            accept(*arguments)

        with self._lock:
            self._unstarted[request] = None
        if self._starts_at_once:
            request.execute_using_pool = execute_if_admitted
        else:
            request.on_accepted = accept_if_admitted

    def _admit(self, request: Any) -> bool:
        with self._lock:
            if self._journal.check():
                return False
            self._unstarted.pop(request, None)
            self._started.add(request)
            return True

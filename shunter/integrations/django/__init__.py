"""Django's care of database connections, for executions that are not requests."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Awaitable

from asgiref.sync import sync_to_async
from django.conf import settings
from django.db import connections

from ..._process import executor
from .._execution import can_await, is_request

__all__ = ["install"]


def install() -> None:
    """Close stale connections before and after each thread's work, job and WebSocket message.

    Stale means what it does around Django's own requests: broken, or older than CONN_MAX_AGE.
    """
    executor.register_hook(_ConnectionHook(), outer=True)


class _ConnectionHook:
    def run(self) -> Awaitable[None] | None:
        if is_request() or not settings.configured:
            return None
        if can_await():
            return _close_in_the_orm_thread()
        if asyncio._get_running_loop() is None:  # Django opens none on a loop's thread
            _close_stale_connections()
        return None

    def complete(self, state: object) -> Awaitable[None] | None:
        return self.run()


async def _close_in_the_orm_thread() -> None:
    # A task may outlive the sync code whose thread it inherited. Then the ORM cannot get there
    # either, and has opened nothing.
    with contextlib.suppress(RuntimeError):
        await sync_to_async(_close_stale_connections)()


def _close_stale_connections() -> None:
    for connection in connections.all(initialized_only=True):
        # That is the transaction of whoever began this execution, which closing would break.
        if not connection.in_atomic_block:
            connection.queries_log.clear()
            connection.close_if_unusable_or_obsolete()

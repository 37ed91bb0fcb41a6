"""A SQLAlchemy session for each execution."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any, TypeVar, overload

try:
    from sqlalchemy import Engine
except ModuleNotFoundError as error:
    error.add_note("this integration needs SQLAlchemy: pip install 'shunter[sqlalchemy]'")
    raise

from sqlalchemy.orm import Session, sessionmaker

from ..._process import executor
from ._cache import QueryCache
from ._engines import dispose_when_unloaded
from ._lease import Lease
from ._patches import Patches
from ._writes import watch_for_writes

if TYPE_CHECKING:
    from sqlalchemy.ext.asyncio import AsyncEngine, AsyncSession, async_sessionmaker

    from executor import Local

    S = TypeVar("S", bound=Session)
    A = TypeVar("A", bound=AsyncSession)

__all__ = ["local_session"]

_DEFAULT_CACHE_SIZE = 100
_LEASE = "shunter.lease"


@overload
def local_session(source: Engine, *, query_cache: bool | int = False) -> Local[Session]: ...
@overload
def local_session(source: sessionmaker[S], *, query_cache: bool | int = False) -> Local[S]: ...
@overload
def local_session(
    source: AsyncEngine, *, query_cache: bool | int = False
) -> Local[AsyncSession]: ...
@overload
def local_session(
    source: async_sessionmaker[A], *, query_cache: bool | int = False
) -> Local[A]: ...
def local_session(source: Any, *, query_cache: bool | int = False) -> Local[Any]:
    """Give each execution a session of `source`: an engine or a sessionmaker, sync or async.

    The result's `get()` makes the session on first use. When the execution completes, what was not
    committed is rolled back and the connection goes back to the pool. With `query_cache`, a
    repeated SELECT is answered from memory; a number says how many results to keep. When the
    calling module is unloaded, the engine is disposed.
    """
    maker = _as_maker(source)
    cache_size = _cache_size(query_cache)
    if cache_size:
        watch_for_writes()
    dispose_when_unloaded(maker)

    def open_session() -> Any:
        session = maker()
        patches = Patches(getattr(session, "sync_session", session))
        session.info[_LEASE] = Lease(patches)
        if cache_size:
            QueryCache(patches, cache_size)
        return session

    # The error for a get() outside any execution names the factory.
    return executor.local(functools.wraps(local_session)(open_session), _close)


def _close(session: Any) -> object:
    lease: Lease = session.info.pop(_LEASE)
    return lease.end() if isinstance(session, Session) else lease.aend(session)


def _as_maker(source: object) -> Any:
    if isinstance(source, sessionmaker):
        return source
    if isinstance(source, Engine):
        return sessionmaker(source)
    # That package needs greenlet, which an application without async engines may not have.
    if any(kind.__module__.startswith("sqlalchemy.ext.asyncio") for kind in type(source).__mro__):
        from sqlalchemy.ext.asyncio import AsyncEngine, async_sessionmaker

        if isinstance(source, async_sessionmaker):
            return source
        if isinstance(source, AsyncEngine):
            return async_sessionmaker(source)
    # Only the type, since a URL may hold a password.
    raise TypeError(
        "local_session takes an Engine, an AsyncEngine, a sessionmaker or an async_sessionmaker,"
        f" not a {type(source).__name__}"
    )


def _cache_size(query_cache: object) -> int:
    if not isinstance(query_cache, int):
        raise TypeError(f"query_cache must be True, False or a number, not {query_cache!r}")
    if query_cache < 0:
        raise ValueError(f"query_cache cannot keep {query_cache} results")
    return _DEFAULT_CACHE_SIZE if query_cache is True else query_cache

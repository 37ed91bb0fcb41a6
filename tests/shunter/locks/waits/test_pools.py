"""Whoever has the connections of a pool is found."""

import asyncio
import socket

import httpx
import psycopg_pool
import pytest
import sqlalchemy
from fastapi import Depends
from sqlalchemy.ext.asyncio import AsyncSession, create_async_engine
from sqlalchemy.orm import Session

from tests.postgres import postgres, postgres_cluster  # noqa: F401
from tests.shunter.locks.hangs import LIMIT


def in_a_block(engine, then):
    with engine.connect():
        then()


def in_a_transaction(engine, then):
    with engine.begin():
        then()


def in_a_session(engine, then):
    session = Session(engine)
    session.execute(sqlalchemy.text("select 1"))
    then()
    session.close()


@pytest.fixture
def engine(tmp_path):
    options = {"pool_size": 1, "max_overflow": 0, "pool_timeout": LIMIT}
    return sqlalchemy.create_engine(f"sqlite:///{tmp_path}/shop.db", **options)


@pytest.mark.parametrize("hold", [in_a_block, in_a_transaction, in_a_session])
def test_the_holder_of_sqlalchemys_connection_is_found(stage, engine, hold):
    a, b = stage.queue_up(lambda: hold(engine, stage.hold), lambda: hold(engine, int), "pool")
    assert b.waits_in == "SQLAlchemy's connection pool (engine)"
    assert (b.waits_for, b.holder_unknown) == ((a.id,), False)


def test_wanting_a_second_connection_of_an_empty_pool_is_a_deadlock(stage, engine):
    held = []

    def handler():
        with engine.connect() as first:
            held.append(first)
            in_a_block(engine, int)

    stage.request("a", handler)
    advice = stage.until("deadlocked").findings[0].advice
    held[0].close()
    assert "wants another" in advice


def test_the_holder_of_an_async_sessions_connection_is_found(stage, tmp_path):
    url = f"sqlite+aiosqlite:///{tmp_path}/shop.db"
    engine = create_async_engine(url, pool_size=1, max_overflow=0)

    async def session():
        async with AsyncSession(engine) as session:
            yield session

    needed = Depends(session)

    async def handler(db=needed):
        await db.execute(sqlalchemy.text("select 1"))
        await stage.ahold()

    a, b = stage.queue_up(handler, handler, "pool")
    assert b.waits_for == (a.id,)
    stage.over.set()
    stage.until("idle")
    asyncio.run_coroutine_threadsafe(engine.dispose(), stage.loop).result(LIMIT)


@pytest.mark.parametrize("is_async", [False, True])
def test_the_holder_of_psycopgs_connection_is_found(stage, postgres, is_async):  # noqa: F811
    address = postgres.url().replace("+psycopg", "")
    make = psycopg_pool.AsyncConnectionPool if is_async else psycopg_pool.ConnectionPool
    pool = make(address, min_size=1, open=False)

    def handler():
        pool.open(wait=not stage.over.is_set() and pool.closed)
        with pool.connection():
            stage.hold()

    async def ahandler():
        await pool.open(wait=pool.closed)
        async with pool.connection():
            await stage.ahold()

    stage.request("a", ahandler if is_async else handler)
    stage.holder("a")
    stage.request("b", ahandler if is_async else handler)
    b = stage.owner("b", "psycopg's connection pool (pool)")
    assert (b.waits_for, b.holder_unknown) == ((stage.owner("a").id,), False)
    stage.over.set()
    stage.until("idle")
    if is_async:
        asyncio.run_coroutine_threadsafe(pool.close(), stage.loop).result(LIMIT)
    else:
        pool.close()


@pytest.mark.parametrize("has_answered", [False, True])
@pytest.mark.parametrize("is_async", [False, True])
def test_the_holder_of_httpxs_connection_is_found(stage, is_async, has_answered):
    make = httpx.AsyncClient if is_async else httpx.Client
    limits = httpx.Limits(max_connections=1)
    client = make(limits=limits, timeout=LIMIT, trust_env=False, verify=False)

    def handler():
        with client.stream("GET", url):
            stage.hold()

    async def ahandler():
        async with client.stream("GET", url):
            await stage.ahold()

    with socket.create_server(("127.0.0.1", 0)) as upstream:
        upstream.settimeout(LIMIT)
        url = f"http://127.0.0.1:{upstream.getsockname()[1]}/"
        stage.request("a", ahandler if is_async else handler)
        with upstream.accept()[0] as connection:
            if has_answered:
                connection.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n")
            a = stage.holder("a") if has_answered else stage.owner("a", "a socket read")
            stage.request("b", ahandler if is_async else handler)
            b = stage.owner("b", "httpx's connection pool (client)")
    assert (b.waits_for, b.holder_unknown) == ((a.id,), False)

"""An app on a pool of five PostgreSQL connections, and clients that treat it badly."""

import collections
import contextlib
import socket
from concurrent.futures import ThreadPoolExecutor

from tests.support import eventually

POOL_SIZE = 5
CLIENTS = 16
# A third end badly.
ENDINGS = ["commits", "raises", "reads", "commits", "cancelled", "reads"]
ENDINGS += ["commits", "abandoned", "forgets"]

_DATABASE = """
    import os

    from sqlalchemy import create_engine
    from sqlalchemy.ext.asyncio import create_async_engine

    from shunter.integrations.sqlalchemy import local_session

    URL = os.environ["DATABASE_URL"]
    IS_ASYNC = "asyncpg" in URL
    create = create_async_engine if IS_ASYNC else create_engine
    engine = create(URL, pool_size={size}, max_overflow=0)
    session = local_session(engine, query_cache=True)
    VERSION = {version}
"""

_MAIN = """
    import asyncio
    import gc
    import random

    from fastapi import FastAPI
    from fastapi.responses import StreamingResponse
    from sqlalchemy import text
    from starlette.concurrency import run_in_threadpool

    import database
    import leaf
    from database import engine, session

    app = FastAPI()
    WRITE = text("INSERT INTO visits VALUES (:ending)")


    def use(session, ending):
        session.execute(text("SELECT 1") if ending == "reads" else WRITE, {"ending": ending})
        if ending == "commits":
            session.commit()
        elif ending == "raises":
            session.execute(text(random.choice(["SELECT 1 / 0", "SELECT 1"])))
            raise LookupError
        elif ending == "cancelled":
            for _ in range(3):
                session.execute(text("SELECT pg_sleep(0.001)"))


    async def work(ending):
        if database.IS_ASYNC:
            await session.get().run_sync(use, ending)
        else:
            await run_in_threadpool(lambda: use(session.get(), ending))


    async def endless():
        while True:
            yield b"."
            await work("abandoned")


    @app.get("/visit/{ending}")
    async def visit(ending: str):
        if ending == "cancelled":
            # At any point: waiting for the pool, in a statement, between two, or after the last.
            asyncio.get_running_loop().call_later(
                random.uniform(0, 0.03), asyncio.current_task().cancel
            )
        await work(ending)
        if ending == "cancelled":
            await asyncio.Event().wait()
        return StreamingResponse(endless()) if ending == "abandoned" else None


    @app.post("/stop-collector")
    async def stop_collector():
        gc.disable()


    @app.get("/status")
    async def status():
        versions = {"database.py": database.VERSION, "leaf.py": leaf.VERSION}
        return {"checked_out": engine.pool.checkedout(), **versions}
"""


def versioned_files(version):
    return {
        "database.py": _DATABASE.format(size=POOL_SIZE, version=version),
        "leaf.py": f"VERSION = {version}",
    }


def serve(project, database, driver, *arguments, **how):
    database.run("CREATE TABLE visits (ending text)")
    project.write({"main.py": _MAIN, **versioned_files(0)})
    environment = {"DATABASE_URL": database.url(driver)}
    return project.serve("--no-access-log", *arguments, env=environment, **how)


def _visit(server, number):
    ending = ENDINGS[number % len(ENDINGS)]
    if ending != "abandoned":
        return ending, server.get(f"/visit/{ending}").status
    with socket.create_connection(("127.0.0.1", server.port), timeout=30) as client:
        client.sendall(b"GET /visit/abandoned HTTP/1.1\r\nHost: test\r\n\r\n")
        if number % 2:  # the others leave before there is any answer
            with contextlib.suppress(ConnectionError):
                client.recv(1)
    return ending, None


def send_requests(server, count):
    """Count how each kind of request was answered: {(ending, status): count}."""
    # The collector would return a forgotten connection, and so hide the fault.
    assert server.request("POST", "/stop-collector").status == 200
    with ThreadPoolExecutor(CLIENTS) as pool:
        return collections.Counter(pool.map(lambda number: _visit(server, number), range(count)))


def leftovers(server, database):
    """What is checked out, and the states of the connections, once both have had time to settle."""

    def checked_out():
        return server.get("/status").json()["checked_out"]

    with contextlib.suppress(AssertionError):
        eventually(lambda: not checked_out() and set(database.connections()) <= {"idle"}, 15)
    return checked_out(), database.connections()


def connections_after_reloads(project, server, database, file, reloads):
    """Edit the file again and again. Return the server's connection count after each."""
    counts = []
    for version in range(1, reloads + 1):
        project.write({file: versioned_files(version)[file]})
        assert server.get("/status").json()[file] == version
        assert server.get("/visit/commits").status == 200
        # The server takes a moment to notice that a connection has been closed.
        with contextlib.suppress(AssertionError):
            eventually(lambda: len(database.connections()) <= 1, 5)
        counts.append(len(database.connections()))
    return counts

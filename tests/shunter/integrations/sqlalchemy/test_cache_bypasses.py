"""The query cache, and what goes on beside the statements that a session is asked to run."""

import asyncio
import contextlib
from concurrent.futures import ThreadPoolExecutor

import pytest
from sqlalchemy import StaticPool, event, text, update
from sqlalchemy.orm import Session, sessionmaker

from shunter import executor
from shunter.integrations.sqlalchemy import local_session
from tests.shunter.integrations.sqlalchemy.support import NAMES, Train

pytest_plugins = ["tests.postgres", "tests.shunter.integrations.sqlalchemy.support"]

only_postgres = pytest.mark.parametrize("yard", ["postgresql"], indirect=True)
only_sqlite = pytest.mark.parametrize("yard", ["sqlite"], indirect=True)

RENAME = "UPDATE trains SET name = 'post' WHERE id = 1"
BEFORE, AFTER = ["mail", "night"], ["post", "night"]


@contextlib.contextmanager
def cached(source):
    local = local_session(source, query_cache=True)
    with executor.wrap():
        yield local.get()


def names(session):
    return session.scalars(NAMES).all()


@pytest.mark.parametrize("where", ["thread", "thread_pool", "another execution"])
@pytest.mark.parametrize("way", ["transaction", "autocommit", "driver"])
def test_a_write_that_the_request_awaited_in_another_thread_is_seen(yard, where, way):
    engine = yard.engine()

    def write():
        if way == "driver":
            with contextlib.closing(engine.raw_connection()) as raw:
                raw.cursor().execute(RENAME)
                raw.commit()
        elif way == "autocommit":
            with engine.connect().execution_options(isolation_level="AUTOCOMMIT") as other:
                other.execute(text(RENAME))
        else:
            with engine.begin() as other:
                other.execute(text(RENAME))

    with executor.thread_pool(1) if where == "thread_pool" else ThreadPoolExecutor(1) as threads:
        threads.submit(int).result(30)  # the thread is older than the request
        with cached(engine) as session:
            assert names(session) == names(session) == BEFORE
            assert len(yard.selects) == 1
            threads.submit(executor.wrap()(write) if "execution" in where else write).result(30)
            assert names(session) == AFTER


@pytest.mark.parametrize("where", ["older task", "child execution", "run_in_executor"])
def test_a_write_that_an_async_request_awaited_is_seen(yard, where):
    engine, asked = yard.async_engine(), asyncio.Event()
    local = local_session(engine, query_cache=True)

    async def write():
        await asked.wait()
        async with engine.begin() as other:
            await other.execute(text(RENAME))

    def write_blocking():
        with yard.outsider.begin() as other:
            other.execute(text(RENAME))

    async def main():
        writing = asyncio.create_task(write()) if where == "older task" else None
        async with executor.wrap():
            for _ in range(2):
                assert await local.get().run_sync(names) == BEFORE
            assert len(yard.selects) == 1
            asked.set()
            if where == "run_in_executor":
                writing = asyncio.get_running_loop().run_in_executor(None, write_blocking)
            await (writing or executor.create_task(write()))
            assert await local.get().run_sync(names) == AFTER
        await engine.dispose()

    asyncio.run(main())


def test_a_request_that_only_reads_leaves_the_cache_of_another(yard):
    local = local_session(yard.engine(), query_cache=True)
    with executor.wrap():
        names(local.get())
        with executor.wrap(fresh=True):
            names(local.get())
        names(local.get())
    assert len(yard.selects) == 2


@only_sqlite
def test_a_rollback_by_another_user_of_the_same_connection_is_seen(yard):
    with cached(yard.engine(poolclass=StaticPool)) as session:
        session.execute(text(RENAME))
        assert names(session) == AFTER
        with session.bind.connect() as other:
            other.execute(NAMES)
        assert names(session) == BEFORE


@only_sqlite
@pytest.mark.parametrize("binding", ["configure", "options", "get_bind", "another engine"])
def test_a_write_is_seen_however_the_session_came_by_its_engine(yard, binding):
    engine = yard.engine()

    class Routing(Session):
        def get_bind(self, *args, **kwargs):
            return engine

    maker = {
        "configure": sessionmaker(),
        "options": sessionmaker(engine.execution_options(logging_token="child")),
        "get_bind": sessionmaker(class_=Routing),
        "another engine": sessionmaker(yard.engine()),
    }[binding]
    local = local_session(maker, query_cache=True)
    if binding == "configure":
        maker.configure(bind=engine)
    with executor.wrap():
        assert names(local.get()) == names(local.get()) == BEFORE
        assert len(yard.selects) == 1
        with engine.begin() as other:
            other.execute(text(RENAME))
        assert names(local.get()) == AFTER


@only_postgres
def test_a_read_made_while_another_connection_commits_is_not_kept(yard):
    engine, seen = yard.engine(), []
    with cached(engine) as session:
        with engine.begin() as other:
            other.execute(update(Train).filter_by(id=1).values(name="post"))
            event.listen(engine, "commit", lambda _: seen.extend(names(session)))
        assert (seen, names(session)) == (BEFORE, AFTER)


@pytest.mark.parametrize("way", ["raw_connection", "pool", "session", "other connection"])
def test_a_write_through_the_driver_is_seen(yard, way):
    engine = yard.engine()
    with cached(engine) as session, contextlib.ExitStack() as stack:
        assert names(session) == BEFORE
        raw = {
            "raw_connection": lambda: stack.enter_context(
                contextlib.closing(engine.raw_connection())
            ),
            "pool": lambda: stack.enter_context(contextlib.closing(engine.pool.connect())),
            "session": lambda: session.connection().connection,
            "other connection": lambda: stack.enter_context(engine.connect()).connection,
        }[way]()
        assert names(session) == BEFORE
        raw.cursor().execute(RENAME)
        raw.commit()
        stack.close()
        assert names(session) == AFTER


@only_sqlite
@pytest.mark.parametrize("taken_in", [contextlib.nullcontext, executor.wrap])
def test_nothing_is_cached_while_a_drivers_connection_is_open_to_all(yard, taken_in):
    engine = yard.engine()
    local = local_session(engine, query_cache=True)
    with taken_in():
        raw = engine.raw_connection()
    with executor.wrap(), contextlib.closing(raw):
        assert names(local.get()) == BEFORE
        raw.cursor().execute(RENAME)
        raw.commit()
        assert names(local.get()) == AFTER
    with executor.wrap():
        assert names(local.get()) == names(local.get()) == AFTER
    assert len(yard.selects) == 3


@only_postgres
def test_rows_that_psycopg_copies_in_are_seen(yard):
    with cached(yard.engine()) as session:
        cursor = session.connection().connection.driver_connection.cursor()
        assert names(session) == BEFORE
        with cursor.copy("COPY trains (name, stops) FROM STDIN") as copy:
            copy.write_row(("goods", "[]"))
        assert names(session) == [*BEFORE, "goods"]


@only_postgres
@pytest.mark.parametrize("way", ["session", "engine"])
def test_rows_that_asyncpg_copies_in_are_seen(yard, way):
    engine = yard.async_engine()
    local = local_session(engine, query_cache=True)

    async def main():
        async with executor.wrap():
            session = local.get()
            if way == "session":
                raw = await (await session.connection()).get_raw_connection()
            else:
                raw = await engine.raw_connection()
            assert (await session.scalars(NAMES)).all() == BEFORE
            await raw.driver_connection.copy_records_to_table(
                "trains", records=[("goods", "[]")], columns=["name", "stops"]
            )
            assert (await session.scalars(NAMES)).all() == [*BEFORE, "goods"]
            if way == "engine":
                await session.run_sync(lambda _: raw.close())
        await engine.dispose()

    asyncio.run(main())


@pytest.mark.parametrize("query", [text("SELECT name FROM trains"), NAMES], ids=["text", "core"])
def test_a_hit_has_the_rowcount_that_the_driver_gave(yard, query):
    with yard.outsider.connect() as plain:
        expected = plain.execute(query).rowcount
    assert expected == {"sqlite": -1, "postgresql": 2}[yard.outsider.name]
    with cached(yard.engine()) as session:
        assert [session.connection().execute(query).rowcount for _ in range(3)] == [expected] * 3
    assert len(yard.selects) == 1


@only_postgres
@pytest.mark.parametrize(
    "sql",
    [
        "SELECT set_config /* why */ ('app.tenant', '2', true)",
        "SELECT set_config -- why and\n ('app.tenant', '2', true)",
        "SELECT set_config/**/('app.tenant', '2', true)",
        "/* a /* b */ SELECT */ RESET app.tenant",
        "-- a\rSET app.tenant = '2' /*\nSELECT */",
    ],
)
def test_a_comment_does_not_hide_a_change_of_tenant(yard, sql):
    with cached(yard.engine()) as session:
        for setup in (
            "CREATE VIEW mine AS SELECT name FROM trains"
            " WHERE id::text = coalesce(nullif(current_setting('app.tenant'), ''), '2')",
            "SET app.tenant = '1'",
        ):
            session.execute(text(setup))
        mine = text("SELECT name FROM mine")
        assert session.scalar(mine) == session.scalar(mine) == "mail"
        assert len(yard.selects) == 1
        session.execute(text(sql))
        assert session.scalar(mine) == "night"


@pytest.mark.parametrize(
    "end",
    [
        lambda connection: connection.rollback(),
        lambda connection: connection.commit(),
        lambda connection: connection.get_transaction().close(),
        lambda connection: (connection.invalidate(), connection.rollback()),
    ],
    ids=["rollback", "commit", "close", "invalidate"],
)
def test_no_row_outlasts_the_transaction_of_its_connection(yard, end):
    with cached(yard.engine()) as session:
        assert names(session) == names(session) == BEFORE
        assert len(yard.selects) == 1
        yard.write_unseen(RENAME)
        end(session.connection())
        assert names(session) == AFTER

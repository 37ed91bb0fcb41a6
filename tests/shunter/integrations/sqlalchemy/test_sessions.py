import asyncio
import contextlib
import subprocess
import sys
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest
from sqlalchemy import create_engine, event, text
from sqlalchemy.ext.asyncio import AsyncSession, async_sessionmaker
from sqlalchemy.orm import Session, sessionmaker

from shunter import executor
from shunter.integrations.sqlalchemy import local_session
from tests.shunter.integrations.sqlalchemy.support import NAMES, Train

pytest_plugins = ["tests.postgres", "tests.shunter.integrations.sqlalchemy.support"]

ONE_CONNECTION = {"pool_size": 1, "max_overflow": 0, "pool_timeout": 20}


def python(code):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    return done.stdout + done.stderr


def test_importing_shunter_imports_no_database_library():
    code = "import shunter.integrations, sys; print({'sqlalchemy', 'django'} & set(sys.modules))"
    assert python(code) == "set()\n"


def test_a_sync_engine_needs_no_greenlet():
    code = (
        "import sys; sys.modules['greenlet'] = None\n"
        "import shunter, sqlalchemy, shunter.integrations.sqlalchemy as integration\n"
        "session = integration.local_session(sqlalchemy.create_engine('sqlite://'))\n"
        "with shunter.executor.wrap(): print(session.get().scalar(sqlalchemy.text('SELECT 7')))"
    )
    assert python(code) == "7\n"


@pytest.mark.parametrize(
    ("source", "query_cache", "message"),
    [
        ("postgresql://me:secret@db/shop", False, "takes an Engine.* not a str$"),
        (Session(), False, "not a Session"),
        (sessionmaker(), "yes", "True, False or a number, not 'yes'"),
        (sessionmaker(), -1, "cannot keep -1 results"),
    ],
)
def test_a_wrong_argument_is_named(source, query_cache, message):
    with pytest.raises((TypeError, ValueError), match=message):
        local_session(source, query_cache=query_cache)


def test_there_is_no_session_outside_an_execution():
    with pytest.raises(RuntimeError, match=r"no execution is active.*local_session"):
        local_session(create_engine("sqlite://")).get()


def test_each_execution_makes_one_session_on_first_use():
    made = []

    class Counted(Session):
        def __init__(self, **options):
            super().__init__(**options)
            made.append(self)

    session = local_session(sessionmaker(class_=Counted, expire_on_commit=False))
    with executor.wrap():
        assert made == []
        first = session.get()
        with executor.wrap(fresh=True):
            second = session.get()
        assert session.get() is first
    assert made == [first, second]
    assert not first.expire_on_commit


@pytest.mark.parametrize("ending", [None, ValueError, KeyboardInterrupt])
def test_only_what_was_committed_stays_and_the_connection_returns(yard, ending):
    engine = yard.engine()
    session = local_session(engine)
    with contextlib.suppress(ValueError, KeyboardInterrupt), executor.wrap():
        with session.get().begin():
            session.get().add(Train(name="kept"))
        session.get().add(Train(name="lost"))
        session.get().flush()
        assert engine.pool.checkedout() == 1
        if ending:
            raise ending
    assert engine.pool.checkedout() == 0
    assert yard.committed_names() == ["mail", "night", "kept"]


def test_a_session_that_the_application_closes_serves_the_rest_of_the_execution(yard):
    engine = yard.engine()
    session = local_session(engine)
    with executor.wrap():
        with session.get() as borrowed:
            borrowed.execute(NAMES)
        assert session.get().scalars(NAMES).all() == ["mail", "night"]
    assert engine.pool.checkedout() == 0


def test_a_connection_that_the_session_was_bound_to_outlives_it(yard):
    with yard.engine().connect() as connection:
        session = local_session(sessionmaker(connection), query_cache=True)
        with executor.wrap():
            session.get().execute(NAMES)
        connection.execute(NAMES).all()
    assert len(yard.selects) == 2


@pytest.mark.parametrize("ending", [None, ValueError, asyncio.CancelledError])
def test_an_async_session_is_rolled_back_and_returned(yard, ending):
    engine = yard.async_engine()
    session = local_session(async_sessionmaker(engine) if ending else engine)

    async def work():
        async with executor.wrap():
            assert isinstance(session.get(), AsyncSession)
            async with session.get().begin():
                session.get().add(Train(name="kept"))
            session.get().add(Train(name="lost"))
            await session.get().flush()
            if ending is asyncio.CancelledError:
                asyncio.current_task().cancel()
                await asyncio.Event().wait()
            if ending:
                raise ending

    async def main():
        [outcome] = await asyncio.gather(work(), return_exceptions=True)
        assert type(outcome) is (ending or type(None))
        assert engine.pool.checkedout() == 0
        await engine.dispose()

    asyncio.run(main())
    assert yard.committed_names() == ["mail", "night", "kept"]


def test_a_session_is_closed_while_every_pool_thread_waits_for_its_connection(yard):
    session = local_session(yard.engine(**ONE_CONNECTION))

    async def request():
        async with executor.wrap():
            return await asyncio.to_thread(lambda: session.get().scalars(NAMES).first())

    async def main():
        asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(2))
        return await asyncio.gather(*(request() for _ in range(20)))

    assert asyncio.run(main()) == ["mail"] * 20


def test_the_loop_runs_while_a_threads_session_rolls_back(yard):
    engine = yard.engine()
    session = local_session(engine)
    answers = []

    async def main():
        loop = asyncio.get_running_loop()

        @event.listens_for(engine, "rollback")
        def ask_the_loop(connection):
            answers.append(
                asyncio.run_coroutine_threadsafe(asyncio.sleep(0, "up"), loop).result(20)
            )

        async with executor.wrap():
            await asyncio.to_thread(lambda: session.get().execute(NAMES).all())
        assert engine.pool.checkedout() == 0

    asyncio.run(main())
    assert answers == ["up"]


def test_a_blocking_block_on_a_loop_closes_a_session_that_a_thread_used(yard):
    engine = yard.engine()
    session = local_session(engine)

    async def main():
        with executor.wrap():
            await asyncio.to_thread(lambda: session.get().execute(NAMES).all())
        assert engine.pool.checkedout() == 0

    asyncio.run(main())


def test_a_database_in_memory_can_be_used_from_the_loops_thread(caplog):
    session = local_session(create_engine("sqlite://"))

    async def request(sql):
        async with executor.wrap():
            return session.get().execute(text(sql)).returns_rows

    assert not asyncio.run(request("CREATE TABLE sidings (id integer)"))
    assert asyncio.run(request("SELECT * FROM sidings"))
    assert caplog.text == ""


@pytest.mark.parametrize("pauses_in", ["its own code", "the session", "the connection"])
def test_the_thread_of_a_cancelled_execution_cannot_commit_half_its_work(yard, pauses_in):
    engine = yard.engine()
    session = local_session(engine)
    paused, resume = threading.Event(), threading.Event()
    seen = []

    def pause():
        paused.set()
        assert resume.wait(20)

    @event.listens_for(engine, "before_cursor_execute")
    def pause_in_a_statement(connection, cursor, sql, *_):
        if sql.startswith("SELECT"):
            pause()
            seen.append(f"{engine.pool.checkedout()} checked out")

    def endpoint():
        mine = session.get()
        try:
            with mine.begin():
                mine.add(Train(name="first half"))
                mine.flush()
                if pauses_in == "its own code":
                    pause()
                else:
                    (mine if pauses_in == "the session" else mine.connection()).execute(NAMES)
                mine.add(Train(name="second half"))
        except Exception:
            try:
                mine.add(Train(name="second try"))
                mine.commit()
            except RuntimeError as error:
                seen.append(str(error).partition(",")[0])
        finally:
            mine.close()

    async def main():
        ending = asyncio.Event()

        async def request():
            async with executor.wrap():
                session.get()
                # Made after the session, so closed just before it.
                executor.local(object, lambda _: ending.set()).get()
                await asyncio.to_thread(endpoint)

        task = asyncio.create_task(request())
        await asyncio.to_thread(paused.wait, 20)
        task.cancel()
        await ending.wait()
        if pauses_in == "its own code":
            await asyncio.wait([task])
        resume.set()
        await asyncio.wait([task])
        assert task.cancelled()
        assert engine.pool.checkedout() == 0

    asyncio.run(main())
    in_statement = [] if pauses_in == "its own code" else ["1 checked out"]
    assert seen == [*in_statement, "this session's execution has ended"]
    assert engine.pool.checkedout() == 0
    assert yard.committed_names() == ["mail", "night"]


def test_a_subclass_of_session_cannot_take_a_connection_after_its_execution(yard):
    class Wrapping(Session):
        def exec(self, statement):
            return super().execute(statement)

    engine = yard.engine()
    session = local_session(sessionmaker(engine, class_=Wrapping))
    with executor.wrap():
        kept = session.get()
    with pytest.raises(RuntimeError, match="execution has ended"):
        kept.exec(NAMES)
    assert engine.pool.checkedout() == 0


def test_a_session_is_freed_with_its_execution_and_needs_no_collection():
    session = local_session(create_engine("sqlite://"), query_cache=True)
    with executor.wrap():
        session.get().execute(text("SELECT 1"))
        remains = weakref.ref(session.get())
    assert remains() is None


def test_a_task_that_outlives_its_execution_finishes_its_statement_and_begins_no_other(yard):
    engine = yard.async_engine()
    session = local_session(engine)
    read = []

    async def straggle(mine):
        read.extend(await mine.scalars(NAMES))
        await mine.scalars(NAMES)

    async def main():
        async with executor.wrap():
            task = asyncio.create_task(straggle(session.get()))
            await asyncio.sleep(0)
        assert engine.pool.checkedout() == 0
        with pytest.raises(RuntimeError, match=r"execution has ended.*fresh=True"):
            await task
        await engine.dispose()

    asyncio.run(main())
    assert read == ["mail", "night"]

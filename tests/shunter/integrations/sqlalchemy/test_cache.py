import asyncio
import datetime
from decimal import Decimal

import pytest
from sqlalchemy import delete, event, func, insert, select, text, update
from sqlalchemy.exc import DBAPIError, InvalidRequestError
from sqlalchemy.orm import joinedload, selectinload, with_loader_criteria

from shunter import executor
from shunter.integrations.sqlalchemy import local_session
from shunter.integrations.sqlalchemy._reads import fingerprint, is_plain_read
from tests.shunter.integrations.sqlalchemy.support import NAMES, Train, Wagon

pytest_plugins = ["tests.postgres", "tests.shunter.integrations.sqlalchemy.support"]

only_postgres = pytest.mark.parametrize("yard", ["postgresql"], indirect=True)
only_sqlite = pytest.mark.parametrize("yard", ["sqlite"], indirect=True)

RENAME = update(Train).where(Train.id == 1).values(name="post")


@pytest.fixture
def session(yard):
    local = local_session(yard.engine(), query_cache=True)
    with executor.wrap():
        yield local.get()


def names(session):
    return session.scalars(NAMES).all()


def trips(yard, action):
    before = len(yard.selects)
    action()
    return len(yard.selects) - before


@pytest.mark.parametrize(("query_cache", "expected"), [(True, 2), (False, 6)])
def test_a_repeated_select_hits_the_database_once_an_execution(yard, query_cache, expected):
    local = local_session(yard.engine(), query_cache=query_cache)
    for _ in range(2):
        with executor.wrap():
            assert [names(local.get()) for _ in range(3)] == [["mail", "night"]] * 3
    assert len(yard.selects) == expected


def test_every_way_to_read_gives_from_the_cache_what_it_gave_from_the_database(yard, session):
    trains = select(Train).order_by(Train.id)
    reads = [
        lambda: session.scalars(trains).all(),
        lambda: session.scalars(trains.options(joinedload(Train.wagons))).unique().all(),
        lambda: session.query(Train).filter(Train.id.in_([2, 3])).one(),
        lambda: session.query(Wagon).count(),
        lambda: session.get(Train, 99),
        lambda: session.execute(select(Train.__table__)).mappings().all(),
        lambda: list(session.execute(select(Wagon.id)).partitions(1)),
        lambda: (
            session.execute(text("SELECT name FROM trains WHERE id = :id"), {"id": 1}).one().name
        ),
        lambda: session.connection().exec_driver_sql("SELECT max(id) FROM trains").scalar(),
    ]
    first = [read() for read in reads]
    assert len(yard.selects) == len(reads)
    assert [read() for read in reads] == first
    assert len(yard.selects) == len(reads)
    with pytest.raises(InvalidRequestError, match="unique"):
        session.scalars(trains.options(joinedload(Train.wagons))).all()


def test_a_hit_gives_objects_that_belong_to_the_session(yard, session):
    query = select(Train).where(Train.id == 1).options(selectinload(Train.wagons))
    expunged = session.scalar(query)
    session.expunge_all()
    train = session.scalar(query)
    assert train is not expunged
    assert train in session
    assert len(train.wagons) == 2
    assert len(yard.selects) == 2


def test_changing_a_result_does_not_change_the_next(yard, session):
    query = select(Train.stops).where(Train.id == 1)
    for _ in range(3):
        stops = session.scalar(query)
        assert stops == ["Crewe"]
        stops.append("Carlisle")
    assert len(yard.selects) == 1


def test_different_parameters_are_never_mixed_up(yard, session):
    def ids(*wanted):
        return session.scalars(
            select(Train.id).where(Train.id.in_(wanted)).order_by(Train.id)
        ).all()

    for _ in range(2):
        assert [ids(1), ids(2), ids(1, 2), ids()] == [[1], [2], [1, 2], []]
        assert [session.scalar(NAMES.offset(n).limit(1)) for n in (0, 1)] == ["mail", "night"]
    assert len(yard.selects) == 6


def test_values_that_python_finds_equal_are_different_parameters():
    noon = datetime.datetime(2020, 1, 1, 12, tzinfo=datetime.UTC)
    values = [1, 1.0, True, "1", b"1", Decimal("1"), Decimal("1.0"), 0.0, -0.0, [1], (1,), [True]]
    values += [noon, noon.astimezone(datetime.timezone(datetime.timedelta(hours=1)))]
    assert len(set(map(fingerprint, values))) == len(values)


@only_sqlite
def test_a_parameter_of_an_unknown_type_is_not_cached(session):
    class Counter:
        count = 0

        def __conform__(self, protocol):
            self.count += 1
            return self.count

    counter = Counter()
    assert [session.scalar(text("SELECT :n"), {"n": counter}) for _ in range(2)] == [1, 2]


@only_sqlite
def test_criteria_that_a_listener_adds_are_part_of_the_query(session):
    tenant = [1]

    @event.listens_for(session, "do_orm_execute")
    def restrict(state):
        state.statement = state.statement.options(
            with_loader_criteria(Train, Train.id == tenant[0])
        )

    assert names(session) == ["mail"]
    tenant[0] = 2
    assert names(session) == ["night"]


def test_the_execution_reads_its_own_writes_of_every_kind(session):
    writes = [
        lambda: session.add(Train(name="autoflushed")),
        lambda: (session.add_all([Train(name="a"), Train(name="b")]), session.flush()),
        lambda: setattr(session.get(Train, 2), "name", "sleeper"),
        lambda: session.delete(session.get(Train, 2)),
        lambda: session.execute(RENAME),
        lambda: session.execute(insert(Train), [{"name": "c"}, {"name": "d"}]),
        lambda: session.bulk_insert_mappings(Train, [{"name": "e"}]),
        lambda: session.execute(text("/* SELECT */ UPDATE trains SET name = 'f' WHERE id = 1")),
        lambda: session.connection().exec_driver_sql("UPDATE trains SET name = 'g' WHERE id = 1"),
        lambda: session.scalars(delete(Train).where(Train.id > 1).returning(Train.id)).all(),
    ]
    for number, write in enumerate(writes):
        before = names(session)
        write()
        assert names(session) != before, f"write {number} went unseen"
    assert names(session) == ["g"]


def test_a_write_through_another_connection_of_the_execution_is_seen(session):
    with session.bind.begin() as other:
        assert names(session) == ["mail", "night"]
        other.execute(RENAME)
        assert names(session) == ["mail", "night"]
    assert names(session) == ["post", "night"]


def test_what_was_rolled_back_is_not_read_again(session):
    for begin in (session.begin_nested, lambda: session):
        undoable = begin()
        session.execute(RENAME)
        assert names(session) == ["post", "night"]
        undoable.rollback()
        assert names(session) == ["mail", "night"]


def test_asking_for_fresh_data_clears_the_cache(yard, session):
    train = session.get(Train, 1)
    ways = [
        lambda: session.refresh(train),
        lambda: session.get(Train, 1, populate_existing=True),
        lambda: session.query(Train).populate_existing().all(),
        lambda: session.scalars(select(Train).execution_options(populate_existing=True)).all(),
        lambda: session.scalars(NAMES.execution_options(query_cache=False)).all(),
        lambda: session.scalars(NAMES.with_for_update(read=True)).all(),
        lambda: session.expire(train),
        session.expire_all,
        session.flush,
        session.commit,
        session.rollback,
        session.close,
    ]
    for number, way in enumerate(ways):
        names(session)
        assert trips(yard, lambda: names(session)) == 0
        way()
        assert trips(yard, lambda: names(session)) == 1, f"way {number} left the cache"


def test_a_locking_read_always_goes_to_the_database(yard, session):
    names(session)
    yard.write_unseen("UPDATE trains SET name = 'post' WHERE id = 1")
    assert names(session) == ["mail", "night"]
    for _ in range(2):
        assert session.scalars(NAMES.with_for_update()).all() == ["post", "night"]
    assert names(session) == ["post", "night"]
    assert len(yard.selects) == 4


@only_postgres
def test_a_select_that_writes_runs_every_time_and_clears_the_cache(session):
    session.execute(text("CREATE SEQUENCE tickets"))
    assert [session.scalar(select(func.nextval("tickets"))) for _ in range(2)] == [1, 2]
    added = insert(Train).values(name="x", stops=[]).returning(Train.id).cte()
    for count in (3, 4):
        session.execute(select(added))
        assert len(names(session)) == count


@only_postgres
@pytest.mark.parametrize(
    ("sql", "word"),
    [
        ("SELECT 'now'::timestamptz", None),
        ("SELECT CAST(:word AS timestamptz)", " NOW "),
        ("SELECT CAST(:word AS timestamptz[])", ["now"]),
    ],
)
def test_a_string_that_stands_for_the_present_time_is_read_anew(yard, sql, word):
    # Inside a transaction, PostgreSQL's own "now" stands still.
    local = local_session(yard.engine(isolation_level="AUTOCOMMIT"), query_cache=True)
    with executor.wrap():
        first, second = (local.get().scalar(text(sql), {"word": word}) for _ in range(2))
    assert first < second


@only_postgres
def test_the_cache_does_not_hide_a_failed_transaction(session):
    names(session)
    with pytest.raises(DBAPIError, match="division by zero"):
        session.execute(text("SELECT 1 / 0"))
    with pytest.raises(DBAPIError, match="transaction is aborted"):
        names(session)


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT random()",
        'SELECT "Reserve" (1)',
        "SELECT billing.count(1)",
        "SELECT CURRENT_TIMESTAMP",
        "SELECT UTC_TIMESTAMP",
        "SELECT date 'Today'",
        "SELECT $$ tomorrow 09:00$$::timestamp",
        "SELECT '[yesterday,)'::daterange",
        "SELECT * FROM (SELECT id FROM jobs for\nno key update skip locked) AS next",
        "SELECT id FROM jobs LOCK IN SHARE MODE",
        "SELECT * INTO copy FROM trains",
        "SELECT 1; TRUNCATE trains",
        "-- SELECT\nCALL shunt",
        "/* a */ TRUNCATE trains /* b */ SELECT",
        "SELECT shunt # why\n(1)",
        "SELECT shunt #> why\n(1)",
        "/*!DO shunt() + */ (SELECT 1)",
        "SELECT billing . count(1)",
        "SELECT 🚂(1)",
        "SELECT 1 EXEC set_tenant 2",
    ],
)
def test_what_may_lock_write_or_vary_is_no_plain_read(sql):
    assert not is_plain_read(sql)


@pytest.mark.parametrize(
    "sql",
    [
        "/* page */ select count(*), lower(name) from trains where (id in (1, 2)) group by (name);",
        "(SELECT updated_at, snow, now_boarding FROM trains) UNION (SELECT locked FROM wagons)",
        "-- page\nSELECT stops #>> '{0}' FROM trains\nWHERE (id = 1)",
        "WITH late AS \n(SELECT id FROM trains) SELECT EXISTS (SELECT 1 FROM late)",
    ],
)
def test_an_ordinary_select_is_a_plain_read(sql):
    assert is_plain_read(sql)


@only_sqlite
@pytest.mark.parametrize(("query_cache", "size"), [(2, 2), (True, 100)])
def test_the_least_recently_used_result_makes_room(yard, query_cache, size):
    local = local_session(yard.engine(), query_cache=query_cache)

    def read(*numbers):
        return trips(yard, lambda: [local.get().scalar(NAMES.offset(n)) for n in numbers])

    with executor.wrap():
        assert read(*range(size), 0, size) == size + 1
        assert read(0, size) == 0
        assert read(1) == 1


def test_a_large_or_streamed_result_is_whole_but_not_kept(yard, session):
    session.execute(insert(Train), [{"name": "spare"}] * 1500)
    ids = select(Train.id).order_by(Train.id)
    for _ in range(2):
        assert session.scalars(ids).all() == list(range(1, 1503))
        assert list(session.scalars(ids.limit(3).execution_options(yield_per=2))) == [1, 2, 3]
    assert len(yard.selects) == 4


def test_an_async_session_has_the_same_cache(yard):
    engine = yard.async_engine()
    local = local_session(engine, query_cache=True)

    async def main():
        async with executor.wrap():
            session = local.get()
            for _ in range(2):
                assert (await session.scalars(NAMES)).all() == ["mail", "night"]
                assert (await session.scalar(select(Train).filter_by(id=1))).stops == ["Crewe"]
            assert len(yard.selects) == 2
            await session.execute(RENAME)
            assert (await session.scalars(NAMES)).all() == ["post", "night"]
            assert [name async for name in await session.stream_scalars(NAMES)] == ["post", "night"]
            await session.execute(insert(Train), [{"name": "spare"}] * 1500)
            assert len((await session.scalars(NAMES)).all()) == 1502
        await engine.dispose()

    asyncio.run(main())

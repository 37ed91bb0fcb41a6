"""The query cache, and listeners that may choose the tenant."""

import asyncio
import contextlib
import functools
import logging

import pytest
from sqlalchemy import event, text

from shunter import executor
from shunter.integrations.sqlalchemy import local_session
from shunter.integrations.sqlalchemy._listener_code import only_observes
from tests.shunter.integrations.sqlalchemy.support import NAMES

pytest_plugins = ["tests.postgres", "tests.shunter.integrations.sqlalchemy.support"]

only_postgres = pytest.mark.parametrize("yard", ["postgresql"], indirect=True)
only_sqlite = pytest.mark.parametrize("yard", ["sqlite"], indirect=True)

# Gives "mail" until the search path or the parameter changes, and then "night".
TENANTS_TRAIN = text(
    "SELECT name FROM public.trains WHERE id = :id AND current_schema = 'public'"
    " OR id = 2 AND current_schema = 'pg_catalog'"
).bindparams(id=1)
SWITCH = "SET search_path = pg_catalog"


@contextlib.contextmanager
def cached(source):
    local = local_session(source, query_cache=True)
    with executor.wrap():
        yield local.get()


@only_sqlite
@pytest.mark.parametrize("target", ["engine", "parent", "connection", "dialect"])
def test_sql_that_a_listener_rewrites_is_not_cached(yard, target):
    engine, tenant = yard.engine(), 1
    query = text("SELECT name FROM trains WHERE id = 1 + 0")

    def rewrite(connection, cursor, sql, parameters, *_):
        return sql.replace("1 + 0", str(tenant)), parameters

    def send(cursor, sql, parameters, context):
        cursor.execute(*rewrite(None, cursor, sql, parameters))
        return True

    with cached(engine.execution_options(logging_token="child")) as session:
        assert session.scalar(query) == "mail"
        if target == "dialect":
            event.listen(engine, "do_execute", send)
        else:
            targets = {"engine": session.bind, "parent": engine, "connection": session.connection()}
            event.listen(targets[target], "before_cursor_execute", rewrite, retval=True)
        tenant = 2
        assert session.scalar(query) == "night"
        tenant = 1
        assert session.scalar(query) == "mail"


@only_postgres
@pytest.mark.parametrize("kind", ["sync", "async"])
@pytest.mark.parametrize("way", ["cursor", "connection", "context", "session", "before_execute"])
def test_a_helper_that_seldom_changes_the_tenant_is_never_skipped(yard, kind, way):
    engine = yard.engine() if kind == "sync" else yard.async_engine()
    local, due = local_session(engine, query_cache=True), []

    def helper(send):
        if due:
            send(due.pop())

    def through_the_session():
        session = getattr(local.get(), "sync_session", local.get())
        helper(lambda sql: session.execute(text(sql)))

    listener = {
        "cursor": lambda *details: helper(details[1].execute),
        "context": lambda *details: helper(details[4].cursor.execute),
        "session": lambda *_: through_the_session(),
    }.get(way, lambda connection, *_: helper(connection.exec_driver_sql))
    name = way if way == "before_execute" else "before_cursor_execute"
    event.listen(getattr(engine, "sync_engine", engine), name, listener)

    def read(session):
        before = [session.scalar(TENANTS_TRAIN) for _ in range(2)]
        due.append(SWITCH)
        assert [*before, session.scalar(TENANTS_TRAIN)] == ["mail", "mail", "night"]

    async def main():
        async with executor.wrap():
            await local.get().run_sync(read)
        await engine.dispose()

    if kind == "async":
        asyncio.run(main())
    else:
        with executor.wrap():
            read(local.get())
    assert len(yard.selects) == (2 if way == "before_execute" else 3)


@only_postgres
def test_a_listener_that_seldom_sets_a_parameter_is_never_skipped(yard):
    engine, chosen = yard.engine(), []

    @event.listens_for(engine, "before_cursor_execute")
    def choose(connection, cursor, sql, parameters, *_):
        if chosen:
            parameters["id"] = chosen[0]

    with cached(engine) as session:
        assert session.scalar(TENANTS_TRAIN) == "mail"
        chosen.append(2)
        assert session.scalar(TENANTS_TRAIN) == "night"


@only_postgres
@pytest.mark.parametrize(
    ("name", "driver_of"),
    [
        ("do_connect", lambda details: details[1]),
        ("connect", lambda details: details[0]),
        ("first_connect", lambda details: details[1].dbapi_connection),
        ("checkout", lambda details: details[2].dbapi_connection),
        ("checkin", lambda details: details[0]),
        ("reset", lambda details: details[0]),
        ("after_cursor_execute", lambda details: details[0].connection),
        ("engine_connect", lambda details: details[0].connection),
        ("begin", lambda details: details[0].connection),
    ],
)
def test_a_connection_that_a_listener_kept_can_change_the_tenant(yard, name, driver_of):
    engine, kept = yard.engine(), []
    event.listen(engine, name, lambda *details: kept.append(driver_of(details)))
    engine.connect().close()
    with cached(engine) as session:
        assert session.scalar(TENANTS_TRAIN) == "mail"
        getattr(kept[-1], "dbapi_connection", kept[-1]).execute(SWITCH)
        assert session.scalar(TENANTS_TRAIN) == "night"


@only_sqlite
@pytest.mark.parametrize("options", [{}, {"named": True}, {"once": True}])
def test_the_log_says_once_which_listener_stops_the_cache(yard, caplog, options):
    engine, kept = yard.engine(), []

    def remember(*details, **named):
        kept.append(details or named)

    remember.__qualname__ = f"remember_{'_'.join(options)}"  # each name is logged only once
    event.listen(engine, "checkout", remember, **options)
    for _ in range(2):
        with cached(engine) as session:
            assert session.scalar(NAMES) == session.scalar(NAMES)
    assert len(yard.selects) == 4
    [(logger, level, said)] = caplog.record_tuples
    assert (logger, level) == ("shunter.sqlalchemy", logging.WARNING)
    assert f"checkout listener {remember.__qualname__} ({__file__}:" in said
    assert "tenant" in said


def test_listeners_that_count_or_use_the_connection_openly_leave_the_cache_on(yard, caplog):
    engine, seen = yard.engine(), []
    event.listen(engine, "checkout", lambda *_: seen.append("checkout"))
    event.listen(engine, "after_cursor_execute", lambda *details: seen.append(details[2][:6]))

    @event.listens_for(engine, "engine_connect")
    def prepare(connection):
        connection.exec_driver_sql("CREATE TEMPORARY TABLE scratch (id integer)")
        connection.commit()

    with cached(engine) as session:
        assert session.scalar(NAMES) == session.scalar(NAMES) == "mail"
    assert (seen, caplog.messages) == (["checkout", "CREATE", "SELECT"], [])


def verdict(parameters, body):
    namespace = {}
    exec(f"def listener({parameters}):\n    {body}", namespace)
    return only_observes(namespace["listener"], off_limits=(0, 1, 3, 4))


@pytest.mark.parametrize(
    ("parameters", "body"),
    [
        ("*args, **named", "sent.append(args[2])"),
        ("conn, *args", "last = args[1]; counts[args[1]] += 1"),
        ("conn, cursor, sql, *_", "if sql.lstrip().upper().startswith('SELECT'): tally.n += 1"),
        ("a, b, sql, c, d, many", "print(f'{sql!r}', many, len(sql), flush=True)"),
        ("a, b, sql, c, d, many, log=None", "log.info('%s', sql)"),
    ],
)
def test_code_that_counts_or_logs_only_observes(parameters, body):
    assert verdict(parameters, body)


@pytest.mark.parametrize(
    ("parameters", "body"),
    [
        ("*args", "kept.append(args)"),
        ("*args", "kept.append(args[-2])"),
        ("*args", "kept.append(args[:2])"),
        ("*args", "kept.append(args[1 if due else 2])"),
        ("conn, *args", "kept.append(args[2])"),
        ("**named", "kept.append(named)"),
        ("*, cursor, **named", "kept.append(cursor)"),
        ("conn, cursor, sql, *_", "state.last = sql, cursor"),
        ("conn, cursor, *_", "state.later = lambda: cursor"),
        ("conn, cursor, *_", "kept.append(locals())"),
        ("*_", "state.count += 1; helper()"),
        ("*_", "tenants.switch()"),
        ("*_", "for hook in hooks.get('sql'): hook()"),
        ("*_", "[hook() for hook in hooks]"),
        ("*_", "with tenant: pass"),
        ("*_", "if not allowed: raise PermissionError"),
    ],
)
def test_code_that_could_do_more_is_suspect(parameters, body):
    assert not verdict(parameters, body)


def test_a_method_is_judged_by_its_code_and_any_other_callable_is_suspect():
    class Recorder:
        def count(self, connection, cursor, sql, *_):
            self.sent.append(sql)

        def keep(self, connection, cursor, *_):
            self.kept = cursor

    count, keep = Recorder().count, Recorder().keep
    verdicts = [only_observes(it, (0, 1, 3, 4)) for it in (count, keep, functools.partial(count))]
    assert verdicts == [True, False, False]

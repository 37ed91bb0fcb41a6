"""--fast: checkpoints go on after connections and writes, and no fork gets a bad connection."""

import ast
import re
import signal

import psutil
import pytest

from shunter._command.options import make_settings, without_effect_under_uvicorn
from tests.shunter.checkpoints.test_resuming import THE_END
from tests.shunter.cold_start import answering, last_reload, serve_logic
from tests.shunter.integrations.django.support import VIEWS, runserver
from tests.support import eventually

pytest_plugins = ["tests.postgres", "tests.redis_server"]

ABOVE = "import store\nprint('after', 'it', flush=True)"


def serve(project, store, *arguments):
    files = {"store.py": store, **answering("0, store.use()", ABOVE)}
    return serve_logic(project, files, "--fast", *arguments)


def save(project, server, number):
    """Edit a body, and return what `store.use()` gives to the next request, which is a POST."""
    project.write(answering(f"{number}, store.use()", ABOVE))
    reply = server.request("POST")
    assert reply.status == 200, reply.text
    version, result = ast.literal_eval(reply.text)
    assert version == number
    return result


def results_without_an_import(project, server):
    results = [save(project, server, number) for number in (1, 2)]
    assert (last_reload(server), server.log.count("after it")) == (THE_END, 1)
    assert "Traceback" not in server.log
    return results


def assert_one_process_is_connected(server, port):
    def holders():
        children = psutil.Process(server.process.pid).children(recursive=True)
        links = (it for it in psutil.net_connections() if it.raddr and it.raddr.port == port)
        return {it.pid for it in links} & {it.pid for it in children}

    eventually(lambda: len(holders()) == 1)


SQLALCHEMY = """
import sqlalchemy as sa
engine = sa.create_engine({})
def run(sql):
    with engine.begin() as connection:
        result = connection.exec_driver_sql(sql)
        return result.scalar() if result.returns_rows else None
"""
ASYNC_SQLALCHEMY = """
import asyncio, concurrent.futures
from sqlalchemy.ext.asyncio import create_async_engine
engine = create_async_engine({})
loop = asyncio.new_event_loop()
async def ask(sql):
    async with engine.begin() as connection:
        result = await connection.exec_driver_sql(sql)
        return result.scalar() if result.returns_rows else None
def run(sql):
    if asyncio._get_running_loop() is None:
        return {}(ask(sql))
    with concurrent.futures.ThreadPoolExecutor() as threads:
        return threads.submit(loop.run_until_complete, ask(sql)).result()
"""
DJANGO = """
import os, django.conf
from django.db import connections
os.environ["DJANGO_ALLOW_ASYNC_UNSAFE"] = "1"
django.conf.settings.configure(DATABASES={{"default": {}}}, DEBUG=True)
connection = connections["default"]
def run(sql):
    global cursor  # as after a `with` block at the top level
    with connection.cursor() as cursor:
        cursor.execute(sql)
        return cursor.fetchone()[0] if cursor.description else None
"""
NOTES = """
run("CREATE TABLE IF NOT EXISTS notes (text text)")
run("INSERT INTO notes VALUES ('import')")
def use():
    run("INSERT INTO notes VALUES ('request')")
    return run("SELECT count(*) FROM notes")
"""


def django_on(engine, name, **more):
    return DJANGO.format({"ENGINE": f"django.db.backends.{engine}", "NAME": name, **more})


ON_POSTGRES = {
    "SQLAlchemy": lambda it: SQLALCHEMY.format(repr(it.url())),
    "async psycopg": lambda it: ASYNC_SQLALCHEMY.format(repr(it.url()), "asyncio.run"),
    "asyncpg": lambda it: ASYNC_SQLALCHEMY.format(
        repr(it.url("asyncpg")), "loop.run_until_complete"
    ),
    "Django": lambda it: django_on(
        "postgresql", it.name, HOST="127.0.0.1", PORT=it.port, USER="shunter"
    ),
}
ON_DISK = {
    # As `create_all` does, this looks for a table, and so makes an empty temporary database.
    "SQLAlchemy": SQLALCHEMY.format("'sqlite:///db'") + "sa.inspect(engine).has_table('notes')\n",
    "aiosqlite": ASYNC_SQLALCHEMY.format("'sqlite+aiosqlite:///db'", "asyncio.run"),
    "Django": django_on("sqlite3", "db"),
    "never closed": "import sqlite3\ndef run(sql):\n    with sqlite3.connect('db') as db:\n"
    "        return (db.execute(sql).fetchone() or [0])[0]",
}
IN_MEMORY = {
    "SQLAlchemy": SQLALCHEMY.format("'sqlite://'"),
    "QueuePool": SQLALCHEMY.format("'sqlite://', poolclass=sa.QueuePool"),
    "Django": django_on("sqlite3", ":memory:"),
}


@pytest.mark.linux("only Linux lists the sockets of other processes, and renews event loops")
@pytest.mark.parametrize("library", ON_POSTGRES)
def test_each_worker_has_its_own_connection_to_postgresql(project, postgres, library):
    server = serve(project, ON_POSTGRES[library](postgres) + NOTES)
    assert results_without_an_import(project, server) == [3, 4]
    assert_one_process_is_connected(server, postgres.port)
    eventually(lambda: len(postgres.connections()) == 1)


@pytest.mark.linux("only Linux lists the sockets of other processes")
@pytest.mark.parametrize("pool", ["ConnectionPool", "BlockingConnectionPool"])
def test_each_worker_has_its_own_connection_to_redis(project, redis_port, pool):
    store = f"""
        import redis
        cache = redis.Redis(connection_pool=redis.{pool}(host="127.0.0.1", port={redis_port}))
        cache.set("uses", 0)
        def use():
            return cache.incr("uses")
    """
    server = serve(project, store)
    assert results_without_an_import(project, server) == [2, 3]
    assert_one_process_is_connected(server, redis_port)


@pytest.mark.linux("aiosqlite has a thread")
@pytest.mark.parametrize("library", ON_DISK)
def test_tables_on_disk_are_made_once(project, library):
    server = serve(project, ON_DISK[library] + NOTES)
    assert results_without_an_import(project, server) == [3, 4]


@pytest.mark.parametrize("library", IN_MEMORY)
def test_a_database_in_memory_has_what_the_import_put_there(project, library):
    server = serve(project, IN_MEMORY[library] + NOTES)
    assert results_without_an_import(project, server) == [2, 2]


IN_USE = {
    "checked out": ON_DISK["SQLAlchemy"]
    + "held = engine.connect()\nuse = lambda: held.exec_driver_sql('SELECT 7').scalar()",
    "temporary table": ON_DISK["SQLAlchemy"]
    + "run('CREATE TEMP TABLE t AS SELECT 7')\nuse = lambda: run('SELECT * FROM t')",
    "cursor": ON_DISK["Django"]
    + "held = connection.cursor()\nuse = lambda: held.execute('SELECT 7').fetchone()[0]",
    "transaction": ON_DISK["Django"]
    + "connection.set_autocommit(False)\nrun('CREATE TEMP TABLE t AS SELECT 7')\n"
    "use = lambda: run('SELECT * FROM t')",
    "no pool": "import sqlite3\nheld = sqlite3.connect('db')\n"
    "use = lambda: held.execute('SELECT 7').fetchone()[0]",
    "command": "import subprocess\nheld = subprocess.Popen('cat', stdin=-1)\nuse = lambda: 7",
}


@pytest.mark.parametrize("case", IN_USE)
def test_what_is_still_in_use_ends_the_checkpoints(project, case):
    server = serve(project, IN_USE[case])
    assert (save(project, server, 1), server.log.count("after it")) == (7, 2)


def test_an_earlier_edit_sighup_and_a_lost_file_each_repeat_the_writes(project):
    store = """
        import os, subprocess
        open("made", "w").write("text")
        open("runs", "a").write("a")
        subprocess.run("printf b >> runs", shell=True)
        os.system("printf c >> runs")
        def use():
            return open("runs").read().count("abc"), open("made").read()
    """
    server = serve(project, store)
    assert results_without_an_import(project, server) == [(1, "text"), (1, "text")]
    project.write({"store.py": store + "    EDITED = True"})
    assert save(project, server, 3) == (2, "text")
    server.process.send_signal(signal.SIGHUP)
    server.wait_for_log("after it", 3)
    assert save(project, server, 4) == (3, "text")
    for number, loss in enumerate([None, ""], 4):
        project.write({"made": loss})
        assert save(project, server, number + 1) == (number, "text")
        assert "made, which the import wrote, was removed or replaced" in last_reload(server)


def test_the_log_advises_the_flag_once_and_with_its_saving(project):
    above = "import store, time\ntime.sleep(0.3)"
    server = serve_logic(project, {"store.py": "open('x', 'w').close()", **answering(0, above)})
    for number in (1, 2):
        project.write(answering(number, above))
        assert server.get().text == str(number)
    advice = r"where store.py:1 wrote to x\. --fast would save up to [\d.]+ m?s of this\n"
    assert len(re.findall(advice, server.log)) == server.log.count("No checkpoint") == 1


def test_run_takes_a_keyword_or_the_variable_and_a_warning_names_only_this_flag(monkeypatch):
    settings = make_settings("main:app", {"reload": True, "fast": True})
    assert without_effect_under_uvicorn(settings) == ["fast"]
    monkeypatch.setenv("SHUNTER_FAST", "1")
    assert make_settings("main:app", {"reload": True, "libraries_first_except": "numpy"}).fast


def test_runserver_takes_the_flag(project):
    server = runserver(project, "--fast", files={"yard/models.py": "open('x', 'w').close()"})
    assert server.get("/version").text == "one"
    project.write({"yard/views.py": VIEWS.replace('"one"', '"two"')})
    assert (server.get("/version").text, last_reload(server)) == ("two", THE_END)

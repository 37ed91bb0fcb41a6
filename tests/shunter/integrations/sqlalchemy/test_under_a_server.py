import pytest

from tests.shunter.integrations.sqlalchemy import database_load as load

pytest_plugins = ["tests.postgres"]

each_driver = pytest.mark.parametrize("driver", ["psycopg", "asyncpg"])


@each_driver
def test_no_request_leaves_a_connection_checked_out_or_in_a_transaction(project, postgres, driver):
    server = load.serve(project, postgres, driver)
    assert load.send_requests(server, 270) == {
        ("commits", 200): 90,
        ("reads", 200): 60,
        ("forgets", 200): 30,
        ("raises", 500): 30,
        ("cancelled", 500): 30,
        ("abandoned", None): 30,
    }
    checked_out, states = load.leftovers(server, postgres)
    assert checked_out == 0
    assert set(states) == {"idle"}
    assert len(states) <= load.POOL_SIZE
    assert postgres.run("SELECT ending, count(*) FROM visits GROUP BY ending") == [("commits", 90)]


@each_driver
def test_reloads_leave_the_connection_count_flat(project, postgres, driver):
    server = load.serve(project, postgres, driver, "--reload")
    for file in ("leaf.py", "database.py"):
        assert load.connections_after_reloads(project, server, postgres, file, 2) == [1, 1]
    assert "Traceback" not in server.log


@each_driver
def test_reloads_in_one_process_leave_the_connection_count_flat(project, postgres, driver):
    project.write({"reloading.py": "import shunter; app = shunter.ReloadingApp('main:app')"})
    server = load.serve(project, postgres, driver, app="reloading:app", program="uvicorn")
    assert load.connections_after_reloads(project, server, postgres, "database.py", 3) == [1, 1, 1]
    assert "Traceback" not in server.log


ENGINES = """
    from sqlalchemy import create_engine, event

    def make(name):
        engine = create_engine("sqlite://")
        event.listen(engine, "engine_disposed", lambda _: print("DISPOSED", name, flush=True))
        return engine

    shared = make("shared")
"""
SESSIONS = """
    import engines
    import shunter
    from shunter.integrations.sqlalchemy import local_session

    of_another_module = local_session(engines.shared)
    kept = local_session(shunter.reloader.keep("engine", lambda: engines.make("kept")))
"""
MAIN = """
    from starlette.applications import Starlette

    import sessions

    app = Starlette()
"""


def test_an_engine_is_disposed_only_when_its_code_is_unloaded(project):
    files = {"main.py": MAIN, "sessions.py": SESSIONS, "engines.py": ENGINES}
    project.write(files)
    server = project.serve("--reload")
    assert server.get().status == 404
    for name, source in files.items():
        assert "DISPOSED" not in server.log
        project.write({name: f"{source}    # saved"})
        assert server.get().status == 404
    server.wait_for_log("DISPOSED shared")

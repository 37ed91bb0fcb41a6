"""Django is configured once for a process, so each test runs it in a process of its own."""

import json
import textwrap

import pytest
from websockets.sync.client import connect

from tests.support import eventually

pytest_plugins = ["tests.postgres"]

SITE = """
    import os

    import django
    from django.conf import settings
    from django.db import connection

    import shunter.integrations.django

    shunter.integrations.django.install()
    with shunter.executor.wrap():  # an execution before there are settings
        pass
    database = {
        "ENGINE": "django.db.backends.postgresql",
        "HOST": "127.0.0.1",
        "PORT": os.environ["PORT"],
        "NAME": os.environ["NAME"],
        "USER": "shunter",
        "CONN_MAX_AGE": eval(os.environ["MAX_AGE"]),
        "CONN_HEALTH_CHECKS": True,
    }
    settings.configure(DATABASES={"default": database}, ROOT_URLCONF="main", ALLOWED_HOSTS=["*"])
    django.setup()


    def ask(sql="SELECT pg_backend_pid()"):
        with connection.cursor() as cursor:
            cursor.execute(sql)
            return cursor.fetchone()[0]


    def is_open():
        return connection.connection is not None
"""

SERVER = """
    from asgiref.sync import sync_to_async
    from django.core.asgi import get_asgi_application
    from django.http import JsonResponse
    from django.urls import path
    from starlette.websockets import WebSocket

    from site_setup import ask

    urlpatterns = [path("", lambda request: JsonResponse({"answer": ask("SELECT 42")}))]
    views = get_asgi_application()


    async def app(scope, receive, send):
        if scope["type"] != "websocket":
            return await views(scope, receive, send)
        socket = WebSocket(scope, receive, send)
        await socket.accept()
        async for _ in socket.iter_text():
            await socket.send_json(await sync_to_async(ask)())
"""


def environment(postgres, max_age):
    return {"PORT": str(postgres.port), "NAME": postgres.name, "MAX_AGE": repr(max_age)}


@pytest.fixture
def run(project, postgres):
    def run(script, max_age=0):
        prelude = "import asyncio, json\nfrom site_setup import *\nfrom shunter import executor\n"
        script = f"{prelude}{textwrap.dedent(script)}\nprint(json.dumps(seen))"
        project.write({"site_setup.py": SITE, "script.py": script})
        started = project.start("python", "script.py", env=environment(postgres, max_age))
        assert started.process.wait() == 0, started.log
        return json.loads(started.log)

    return run


@pytest.fixture
def serve(project, postgres):
    def serve(*arguments, max_age):
        project.write({"site_setup.py": SITE, "main.py": SERVER})
        return project.serve("--lifespan", "off", *arguments, env=environment(postgres, max_age))

    return serve


def backend(socket):
    socket.send("which?")
    return json.loads(socket.recv(30))


@pytest.mark.parametrize(("max_age", "backends"), [(0, 2), (None, 1)])
def test_a_threads_connection_lasts_as_conn_max_age_says(run, max_age, backends):
    script = """
        with executor.thread_pool(1) as pool:
            seen = [pool.submit(ask).result() for _ in range(2)]
    """
    assert len(set(run(script, max_age))) == backends


def test_a_stale_connection_is_closed_before_a_job_and_after_one_that_fails(run):
    script = """
        ask()
        try:
            with executor.wrap():
                seen = [is_open()]
                ask("SELECT 1 / 0")
        except django.db.DataError:
            seen.append(is_open())
    """
    assert run(script) == [False, False]


def test_an_execution_inside_a_transaction_leaves_it_alone(run):
    script = """
        from django.db import transaction

        with executor.wrap(), transaction.atomic():
            seen = [ask("SELECT txid_current()")]
            with executor.wrap(fresh=True):
                seen.append(ask("SELECT txid_current()"))
            seen.append(ask("SELECT txid_current()"))
    """
    assert len(set(run(script))) == 1


def test_a_tasks_connection_is_closed_in_the_thread_that_opened_it(run):
    script = """
        from asgiref.sync import sync_to_async

        async def job():
            await sync_to_async(ask)()
            return await sync_to_async(is_open)()

        async def main():
            with executor.wrap():  # blocking, so it can await nothing
                return [await executor.create_task(job()), await sync_to_async(is_open)()]

        seen = asyncio.run(main())
    """
    assert run(script) == [True, False]


def test_a_request_is_left_to_django_and_waits_for_no_thread(run):
    script = """
        import threading
        from asgiref.sync import sync_to_async

        seen, answered = [], threading.Event()

        async def app(scope, receive, send):
            answered.set()

        async def main():
            busy = asyncio.create_task(sync_to_async(answered.wait)(20))
            await asyncio.sleep(0)
            await shunter.ExecutorMiddleware(app)({"type": "http", "path": "/"}, None, None)
            seen.append(await busy)

        asyncio.run(main())
    """
    assert run(script) == [True]


def test_an_idle_websocket_holds_no_connection(serve, postgres):
    server = serve("--reload", max_age=0)
    assert server.get().json() == {"answer": 42}
    with connect(f"ws://127.0.0.1:{server.port}/", proxy=None) as socket:
        assert backend(socket) != backend(socket)
        eventually(lambda: postgres.connections() == [])


def test_a_websocket_message_gets_a_new_connection_for_one_that_broke(serve, postgres):
    server = serve(max_age=None)
    with connect(f"ws://127.0.0.1:{server.port}/", proxy=None) as socket:
        first = backend(socket)
        assert backend(socket) == first
        postgres.break_connections()
        assert backend(socket) != first

"""Apps that uvicorn's own loading and lifespan start, and what the log says of them."""

import pytest

from tests.shunter.cold_start import MAIN, answering, serve_logic

BARE = """
    async def app(scope, receive, send):
        await send({"type": "http.response.start", "status": 200})
        await send({"type": "http.response.body", "body": b"%s"})

    def create_app(**overrides):
        return app

    def asgi2(scope):
        return lambda receive, send: app(scope, receive, send)
"""


@pytest.mark.parametrize("name", ["app", "create_app", "asgi2"])
def test_an_app_that_knows_no_lifespan_is_served_in_any_form(project, name):
    project.write({"main.py": BARE % "v0"})
    server = project.serve("--reload", app=f"main:{name}")
    assert server.get().text == "v0"
    project.write({"main.py": BARE % "v1"})
    assert server.get().text == "v1"


def test_a_type_error_in_a_factory_is_shown_with_its_line(project):
    project.write({"main.py": "def create_app():\n    return len(1)"})
    reply = project.serve("--reload", "--factory", app="main:create_app").get()
    assert "TypeError" in reply.text
    assert "main.py, line 2" in reply.text


def test_a_startup_that_fails_with_only_a_message_is_shown(project):
    main = """
        async def app(scope, receive, send):
            await receive()
            await send({"type": "lifespan.startup.failed", "message": "no database"})
            await receive()
    """
    project.write({"main.py": main})
    server = project.serve("--reload")
    assert (server.get().status, "no database" in server.get().text) == (500, True)
    assert "Exiting" not in server.log


def test_a_task_that_crashes_in_the_lifespan_is_logged(project):
    main = """
        import asyncio, contextlib
        from starlette.applications import Starlette
        from starlette.responses import Response
        from starlette.routing import Route

        asked = asyncio.Event()

        async def poll():
            await asked.wait()
            raise OSError("the poller" + " broke")

        async def home(request):
            asked.set()
            return Response()

        @contextlib.asynccontextmanager
        async def lifespan(app):
            async with asyncio.TaskGroup() as group:
                group.create_task(poll())
                yield

        app = Starlette(routes=[Route("/", home)], lifespan=lifespan)
    """
    project.write({"main.py": main})
    server = project.serve("--reload")
    assert server.get().status == 200
    server.wait_for_log("the poller broke")


def test_the_log_says_once_that_the_startup_is_complete(project):
    server = serve_logic(project, answering(0, "misspelt"))
    assert "Application startup complete" not in server.log
    for number in (1, 2):
        project.write(answering(number))
        assert server.get().text == str(number)
    assert "Application shutdown" not in server.log
    server.stop()
    for event in ("startup", "shutdown"):
        assert server.log.count(f"Application {event} complete.") == 1


@pytest.mark.parametrize("mode", ["--reload", "--workers=2"])
def test_the_app_may_choose_another_start_method_than_spawn(project, mode):
    above = "import multiprocessing\nmultiprocessing.set_start_method('forkserver')"
    project.write({"main.py": MAIN, **answering("multiprocessing.get_start_method()", above)})
    assert project.serve(mode).get().text == "'forkserver'"

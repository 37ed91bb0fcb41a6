"""A first hour on Windows. These tests run there too, and need only pytest, psutil and Django."""

import contextlib
import http.client
import itertools
import re

from tests.support import eventually, free_port

MAIN = """
    import asyncio, os, shunter
    from starlette.applications import Starlette
    from starlette.responses import JSONResponse
    from starlette.routing import Route
    from word import WORD

    IS_LOUD = os.path.exists("loud")

    async def word(request):
        assert shunter.executor.active
        return JSONResponse(WORD.upper() if IS_LOUD else WORD)

    async def variable(request):
        return JSONResponse(os.environ["GREETING"])

    async def alone(request):
        async with shunter.barrier():
            return JSONResponse("alone")

    async def hang(request):
        await asyncio.Queue().get()

    app = Starlette(routes=[Route(f"/{it.__name__}", it) for it in (word, variable, alone, hang)])
"""
FILES = {"main.py": MAIN, "word.py": "WORD = 'v0'"}
USES_UVICORN = "Shunter uses uvicorn's own server, because this system cannot fork a process."


def text_or_none(server, path):
    """A server that restarts may refuse or drop a request."""
    with contextlib.suppress(OSError, http.client.HTTPException):
        return server.get(path).text


def test_the_libraries_work_and_a_ractor_says_why_it_cannot_start(project):
    script = """
        import sys, executor, interlock, ractor_core, reloader, shunter
        import shunter.integrations.django

        work = executor.Executor(interlock.Interlock())
        code = reloader.Reloader(work, ["parts"], eager_load=True)
        assert "parts.word" in sys.modules
        for text in ("v1", "v2", "v3"):
            with open("parts/word.py", "w") as file:
                file.write(f"WORD = {text!r}")
            with code.wrap(), shunter.Lock("word"):
                from parts.word import WORD
                assert WORD == text
        with shunter.barrier():
            pass
        try:
            ractor_core.Ractor(print)
        except ractor_core.RactorError as error:
            print("refused:", error)
    """
    project.write({"script.py": script, "parts/__init__.py": "", "parts/word.py": "WORD = 'v0'"})
    assert re.search("refused: .*fork", project.output_of("python", "script.py"))


def test_the_command_finds_the_app_reloads_it_and_explains_a_hang(project):
    project.write(FILES | {".env": "GREETING=hello\r\n".encode("utf-16")})
    flags = ("--reload", "--keep-state", "--env-file", ".env")
    server = project.serve(*flags, app=project.root / "main.py")
    assert server.get("/word").json() == "v0"
    assert server.get("/variable").json() == "hello"
    assert "--keep-state has no effect" in server.log

    attempts = itertools.count()

    def has_saved_and_reloaded():
        if next(attempts) % 100 == 0:  # uvicorn misses a save that comes before its watcher.
            project.write({"word.py": "WORD = 'edited'"})
        return "Reloading" in server.log

    eventually(has_saved_and_reloaded)
    eventually(lambda: text_or_none(server, "/word") == '"edited"')
    assert server.log.count(USES_UVICORN) == 1
    assert server.get("/debug/locks", {"Host": "example.com"}).status == 404
    with contextlib.closing(server.connect()) as hanging:
        hanging.request("GET", "/hang")
        eventually(lambda: "asyncio.Queue.get" in server.get("/debug/locks").text)


def test_workers_are_uvicorns_and_a_barrier_says_that_it_holds_back_only_one(project):
    script = """
        import sys, shunter
        if __name__ == "__main__":
            shunter.run(
                "main:app", port=int(sys.argv[1]), workers=2, debug_token="key",
                timeout_worker_healthcheck=0,
            )
    """
    project.write(FILES | {"serve.py": script})
    server = project.start("python", "serve.py", port := free_port(), port=port)
    server.wait_for_log("Application startup complete", 2)
    assert eventually(lambda: text_or_none(server, "/alone")) == '"alone"'
    assert server.get("/debug/locks").status == 404
    assert server.get("/debug/locks", {"Authorization": "Bearer key"}).status == 200
    assert server.log.count(USES_UVICORN) == 1
    assert "--timeout-worker-healthcheck has no effect" in server.log
    assert "holds back only this worker" in server.log


def test_a_start_that_fails_says_why(project):
    project.write({"main.py": "def make():\n    return 1 + ''"})
    assert "absent" in project.output_of("shunter", "main:absent", status=3)
    assert "line 2, in make" in project.output_of("shunter", "main:make", "--factory", status=1)
    assert "--uds cannot apply" in project.output_of("shunter", "main:make", "--uds=s", status=2)


def test_reloading_app_answers_each_save_at_the_next_request(project):
    dev = "import shunter\napp = shunter.DebugLocksMiddleware(shunter.ReloadingApp('main:app'))"
    project.write(FILES | {"dev.py": dev})
    server = project.serve(app="dev:app")
    for text in ("v1", "v2"):
        project.write({"word.py": f"WORD = {text!r}"})
        assert server.get("/word").json() == text
    project.write({"loud": ""})
    assert server.get("/word").json() == "V2"
    assert server.get("/debug/locks").status == 200
    project.write({"word.py": "WORD = ("})
    assert "SyntaxError" in server.get("/word").text


DJANGO_SITE = {
    "manage.py": """
        import os, sys
        from django.core.management import execute_from_command_line
        os.environ["DJANGO_SETTINGS_MODULE"] = "settings"
        execute_from_command_line(sys.argv)
    """,
    "settings.py": """
        SECRET_KEY, DEBUG, ROOT_URLCONF, INSTALLED_APPS = "key", True, "urls", ["shunter"]
    """,
    "urls.py": """
        from django.http import HttpResponse
        from django.urls import path
        urlpatterns = [path("", lambda request: HttpResponse("site"))]
    """,
    "wsgi.py": """
        from django.core.wsgi import get_wsgi_application
        application = get_wsgi_application()
    """,
}


def test_manage_py_works_and_runserver_is_djangos_own(project):
    project.write(DJANGO_SITE)
    assert "no issues" in project.output_of("python", "manage.py", "check")
    port = free_port()
    server = project.start("python", "manage.py", "runserver", port, "--libraries-first", port=port)
    server.wait_until_listening()
    assert server.get().headers["Server"].startswith("WSGIServer")
    assert server.log.count("Django's own server runs, and not Shunter: this system cannot") == 1
    assert "--libraries-first has no effect" in server.log


def test_the_command_finds_a_django_site(project):
    project.write(DJANGO_SITE)
    server = project.serve("--reload", app="manage.py")
    assert server.get().text == "site"

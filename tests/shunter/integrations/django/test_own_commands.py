"""runserver's first process, and the runserver commands of projects and of Daphne."""

import importlib.util
import os
import signal
import textwrap

import pytest

from tests.shunter.integrations.django.support import SETTINGS, VIEWS, runserver
from tests.support import eventually, is_gone

HEAD = """
import atexit, os, pathlib, subprocess, sys
from django.contrib.staticfiles.management.commands import runserver
from django.core.servers.basehttp import WSGIServer, run
from django.utils.autoreload import run_with_reloader

def say(*words):
    print(*words, flush=True)

class Command(runserver.Command):
"""


def own_command(body, settings=""):
    return {
        "settings.py": f"{SETTINGS}\nINSTALLED_APPS.insert(1, 'tools')\n{settings}",
        "tools/__init__.py": "",
        "tools/management/commands/runserver.py": HEAD
        + textwrap.indent(textwrap.dedent(body), "    "),
    }


@pytest.mark.parametrize(
    ("send", "number"),
    [(os.kill, signal.SIGTERM), (os.kill, signal.SIGINT), (os.killpg, signal.SIGINT)],
)
def test_the_first_process_stays_and_cleans_up_after_the_server(project, send, number):
    body = """
        def handle(self, *args, **options):
            if "HAS_WATCHER" not in os.environ:
                os.environ["HAS_WATCHER"] = "1"
                watcher = subprocess.Popen(["sleep", "60"], start_new_session=True)
                atexit.register(watcher.terminate)
                say("watcher", watcher.pid, "of", os.getpid(), os.environ.get("RUN_MAIN"))
            super().handle(*args, **options)
    """
    server = runserver(project, files=own_command(body))
    assert server.get("/facts").json()["run_main"] == "true"
    server.process.send_signal(signal.SIGHUP)
    server.wait_for_log("SIGHUP was received")
    [(_, watcher, _, parent, run_main)] = [
        line.split() for line in server.log.splitlines() if line.startswith("watcher")
    ]
    assert (int(parent), run_main, is_gone(watcher)) == (server.process.pid, "None", False)
    send(server.process.pid, number)
    assert server.process.wait(30) == 0
    assert not server.is_listening()
    eventually(lambda: is_gone(watcher))
    assert "Traceback" not in server.log


STEPS = """
    def run(self, **options):
        if options["use_reloader"]:
            return run_with_reloader(self.inner_run, **options)
        self.inner_run(None, **options)

    def inner_run(self, *args, **options):
        say("step inner_run")
        try:
            super().inner_run(*args, **options)
        finally:
            say("step finally")

    def check_migrations(self):
        say("step check_migrations")

    def get_handler(self, *args, **options):
        handler = super().get_handler(*args, **options)
        return lambda environ, start: handler(environ | {"PATH_INFO": "/version"}, start)

    def on_bind(self, port):
        say("step on_bind", port)
"""


@pytest.mark.parametrize("flags", [[], ["--noreload"]])
def test_the_projects_own_steps_are_taken_at_each_start(project, flags):
    files = own_command(STEPS, "ASGI_APPLICATION = 'unused.application'")
    server = runserver(project, *flags, files=files)
    reply = server.get("/anything")
    assert (reply.text, reply.headers["Server"]) == ("one", "uvicorn")
    project.write({"yard/views.py": VIEWS.replace('"one"', '"two"')})
    assert server.get("/anything").text == ("one" if flags else "two")
    steps = [line[5:] for line in server.log.splitlines() if line.startswith("step ")]
    once = ["inner_run", "check_migrations", f"on_bind {server.port}"]
    assert steps == once * (1 if flags else 2)


@pytest.mark.parametrize(
    ("body", "reason"),
    [
        ("class server_cls(WSGIServer): pass", "has a server_cls of its own"),
        (
            """
            def inner_run(self, *args, **options):
                run(self.addr, int(self.port), self.get_handler(**options))
            """,
            "does not call Django's inner_run()",
        ),
        (
            """
            def run(self, **options):
                with open(os.devnull):
                    super().run(**options)
            """,
            "runs the server inside a `with`",
        ),
    ],
)
def test_djangos_server_runs_for_an_override_that_cannot_be_honoured(project, body, reason):
    server = runserver(project, files=own_command(body))
    assert "WSGIServer" in server.get("/version").headers["Server"]
    assert server.log.count(reason) == 1


def test_such_an_override_that_is_added_later_is_an_error(project):
    server = runserver(project, files=own_command("pass"))
    assert server.get("/version").text == "one"
    project.write(own_command("class server_cls(WSGIServer): pass"))
    reply = server.get("/version")
    assert (reply.status, "Start runserver again" in reply.text) == (500, True)


if importlib.util.find_spec("daphne"):  # It cannot be installed on every Python.

    @pytest.mark.parametrize(
        ("flags", "server_name", "request_class"),
        [
            ([], "uvicorn", "ASGIRequest"),
            (["--noasgi"], "uvicorn", "WSGIRequest"),
            (["--http_timeout=9"], "daphne", "ASGIRequest"),
        ],
    )
    def test_daphnes_options(project, flags, server_name, request_class):
        files = {
            "settings.py": f"{SETTINGS}\nINSTALLED_APPS.insert(0, 'daphne')\n"
            "ASGI_APPLICATION = 'asgi.application'",
            "asgi.py": "from django.core.asgi import *\napplication = get_asgi_application()",
        }
        server = runserver(project, *flags, files=files)
        reply = server.get("/facts")
        assert (reply.headers["Server"], reply.json()["request"]) == (server_name, request_class)
        # With --noasgi, Daphne's own command serves no static files either.
        assert server.get("/static/yard.css").status == (404 if "--noasgi" in flags else 200)
        assert ("--http_timeout is an option of Daphne's" in server.log) == (
            server_name == "daphne"
        )

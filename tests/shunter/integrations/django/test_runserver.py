"""`manage.py runserver` in a project that has Shunter in INSTALLED_APPS."""

import contextlib
import re
import socket
import struct
from concurrent.futures import ThreadPoolExecutor

import pytest
from websockets.sync.client import connect

from tests.shunter.integrations.django.support import SETTINGS, SITE, VIEWS, runserver
from tests.support import IS_LINUX, free_port

WRONG_MODEL = """
from django.db import models

class Train(models.Model):
    name = models.CharField(max_length=-1)
"""
UNAPPLIED = "You have 1 unapplied migration(s)"


def catalog(translation):
    """A .mo file with the one message "train"."""
    head = struct.pack("<11I", 0x950412DE, 0, 1, 28, 36, 0, 0, 5, 44, len(translation), 50)
    return head + b"train\0" + translation.encode() + b"\0"


def test_a_wsgi_project_is_answered_as_by_djangos_own_server(project):
    def answers(server):
        headers = {"X-Dash": "kept", "X_Under": "dropped", "X-Forwarded-Proto": "https"}
        echo = server.request("POST", "/echo/gr%C3%BCn?a=%26", b"x" * 2_000_000, headers)
        cookies = [it.strip() for it in echo.headers.get_all("Set-Cookie")]
        statuses = [server.get(path).status for path in ("/nothing", "/static/nothing")]
        css = server.get("/static/yard.css").text
        return echo.json(), cookies, statuses, css, server.get("/facts").json()

    ours = runserver(project)
    expected = answers(ours)
    assert "Shunter running on" in ours.log
    with ThreadPoolExecutor(2) as pool:
        assert sorted(it.text for it in pool.map(ours.get, ["/meet"] * 2)) == ["0", "1"]
    with contextlib.closing(ours.connect()) as connection:
        connection.request("GET", "/endless")
        with connection.getresponse() as response:
            assert response.read(3) == b"xxx"
    ours.wait_for_log("the stream was closed")
    ours.stop()

    plain = SETTINGS.replace('"shunter.integrations.django", ', "")
    theirs = runserver(project, files={"settings.py": plain})
    assert answers(theirs) == expected
    assert "Shunter" not in theirs.log


def test_each_kind_of_save_shows_at_the_next_request(project):
    server = runserver(project)
    mo = "locale/{}/LC_MESSAGES/django.mo".format
    saves = [
        ("/version", "one", "yard/views.py", VIEWS.replace('"one"', '"two"'), "two"),
        ("/page?name=page.html", "first page", "yard/templates/page.html", "second", "second"),
        ("/page?name=page.html", "second", "templates/page.html", "override", "override"),
        ("/page?name=icon.svg", "first icon", "yard/templates/icon.svg", "icon", "icon"),
        ("/word", "train", mo("de"), catalog("Zug"), "Zug"),
        ("/word", "Zug", mo("de"), catalog("Bahn"), "Bahn"),
    ]
    for path, before, file, content, after in saves:
        assert server.get(path, {"Accept-Language": "de"}).text == before
        project.write({file: content})
        assert server.get(path, {"Accept-Language": "de"}).text == after, file

    assert server.get("/facts").json()["greeting"] == "hello"
    if IS_LINUX:  # Only /proc shows the environment as it was before the settings changed it.
        project.write({"greeting": "goodbye"})
        assert server.get("/facts").json()["greeting"] == "goodbye"
    project.write({"manage.py": SITE["manage.py"].replace("vendor", "third_party")})
    assert server.get("/facts").json()["path"][-1].endswith("third_party")


def test_checks_are_reported_at_the_start_and_after_a_reloads_first_answer(project):
    server = runserver(project)
    server.wait_for_log(UNAPPLIED)
    assert "System check identified no issues" in server.log
    project.write({"yard/models.py": WRONG_MODEL})
    assert server.get("/version").text == "one"
    server.wait_for_log("fields.E121")


def test_errors_give_the_error_page_even_at_the_start(project):
    server = runserver(project, "--nostatic", files={"yard/models.py": "def broken(:\n"})
    saves = [
        ({}, "def broken(:"),
        ({"yard/models.py": "", "settings.py": "import missing_part"}, "missing_part"),
        ({"settings.py": f"{SETTINGS}DEBUG = False\nALLOWED_HOSTS = []"}, "You must set"),
    ]
    for files, cause in saves:
        project.write(files)
        reply = server.get("/version")
        assert (reply.status, cause in reply.text) == (500, True), reply.text
    project.write({"settings.py": SETTINGS})
    assert server.get("/version").text == "one"
    assert server.get("/static/yard.css").status == 404


def test_a_broken_view_is_reported_at_the_save_and_only_then(project):
    server = runserver(project)
    server.wait_for_log(UNAPPLIED)
    project.write({"yard/views.py": "import nope"})
    server.wait_for_log("No module named 'nope'")
    assert [server.get("/version").status for _ in range(2)] == [500, 500]
    project.write({"yard/views.py": VIEWS})
    assert server.get("/version").text == "one"
    assert server.log.count("Traceback") == 1


@pytest.mark.parametrize("kind", ["asgi", "wsgi"])
def test_the_shunter_command_serves_static_files_only_with_reload(project, kind):
    entry = f"from django.core.{kind} import *\napplication = get_{kind}_application()"
    project.write(SITE | {f"{kind}.py": entry})
    for flags, status in ((), 404), (["--reload"], 200):
        port = free_port()
        server = project.start("shunter", "--port", port, *flags, port=port)
        server.wait_until_listening()
        assert server.get("/static/yard.css").status == status
        assert server.get("/facts").json()["request"] == f"{kind.upper()}Request"
    project.write({"yard/views.py": "import nope"})
    server.wait_for_log("No module named 'nope'")


def test_an_asgi_project_with_the_short_entry_and_its_code_elsewhere(project):
    other = f"""{SETTINGS.replace("shunter.integrations.django", "shunter")}
DEBUG = False
ASGI_APPLICATION = "asgi.application"
"""
    asgi = """
        from django.core.asgi import get_asgi_application

        django = get_asgi_application()

        async def application(scope, receive, send):
            if scope["type"] != "websocket":
                return await django(scope, receive, send)
            await receive()
            await send({"type": "websocket.accept"})
            await send({"type": "websocket.send", "text": "first"})
            await receive()
    """
    arguments = ["--settings=other", "--pythonpath=../outside", "--insecure", "--skip-checks"]
    server = runserver(project, *arguments, files={"other.py": other, "../outside/asgi.py": asgi})
    facts = server.get("/facts").json()
    assert (facts["request"], facts["settings"]) == ("ASGIRequest", "other")
    assert server.get("/static/yard.css").text == "body {}"
    server.wait_for_log(UNAPPLIED)
    assert "System check" not in server.log
    for text in ("first", "second"):
        project.write({"../outside/asgi.py": asgi.replace("first", text)})
        with connect(f"ws://127.0.0.1:{server.port}/", proxy=None) as websocket:
            assert websocket.recv() == text


def test_noreload_keeps_the_code_and_checks_first(project):
    arguments = ["--noreload", "--nothreading", "--settings=settings"]
    files = {"yard/__init__.py": "import os\nprint('imported by', os.getpid(), flush=True)"}
    server = runserver(project, *arguments, files=files, command=("python", "-m", "django"))
    assert server.get("/version").text == "one"
    assert UNAPPLIED in server.log
    project.write({"yard/views.py": VIEWS.replace('"one"', '"two"'), "yard/models.py": WRONG_MODEL})
    assert server.get("/version").text == "one"
    assert server.get("/version").headers["Server"] == "uvicorn"
    assert re.findall(r"imported by (\d+)", server.log) == [str(server.process.pid)]

    refused = project.start("python", "manage.py", "runserver", free_port(), "--noreload")
    assert refused.process.wait(30) != 0
    assert "fields.E121" in refused.log


def test_noreload_answers_the_readiness_path(project):
    server = runserver(project, "--noreload", env={"SHUNTER_READINESS_PATH": "/ready"})
    assert server.get("/ready").text.strip() == "ready"


def test_ipv6(project):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("this machine has no IPv6 loopback")
    project.write(SITE)
    port = free_port()
    server = project.start("python", "manage.py", "runserver", "--ipv6", port)
    server.wait_for_log(f"http://[::1]:{port}")
    with socket.create_connection(("::1", port)) as connection:
        connection.sendall(b"GET /echo/a HTTP/1.0\r\n\r\n")
        assert b'"::1"' in connection.makefile("rb").read()


def test_a_command_that_calls_runserver_keeps_djangos_server(project):
    project.write(SITE | {"rows.json": "[]"})
    port = free_port()
    arguments = ["testserver", "rows.json", "--noinput", "--addrport", port]
    server = project.start("python", "manage.py", *arguments, port=port)
    server.wait_until_listening()
    assert "WSGIServer" in server.get("/version").headers["Server"]

"""uvicorn's options have their meanings, with and without --reload."""

import json

import pytest

from tests.shunter.pool_support import APP, journal
from tests.support import eventually

LOG_CONFIG = {
    "version": 1,
    "disable_existing_loggers": False,
    "formatters": {"marked": {"()": "logs.Marked"}},
    "handlers": {"console": {"class": "logging.StreamHandler", "formatter": "marked"}},
    "root": {"handlers": ["console"], "level": "INFO"},
}
FORMATTER = """
    import logging

    class Marked(logging.Formatter):
        def format(self, record):
            return "marked: " + record.getMessage()
"""


def test_flags_variables_and_files_reach_the_app(project, mode):
    project.write(
        {
            ".env": "GREETING=grüß dich\r\nFORWARDED_ALLOW_IPS=*\r\n".encode("utf-16"),
            "log.json": json.dumps(LOG_CONFIG).encode("utf-8-sig"),
            "source/logs.py": FORMATTER,
            "source/main.py": f"{APP}\n    make = lambda: app",
            "source/word.py": "WORD = 'v0'",
        }
    )
    server = project.serve(
        *mode,
        *("--app-dir", "source", "--factory", "--env-file", ".env", "--log-config", "log.json"),
        *("--header", "X-Served-By:pool", "--no-server-header"),
        app="main:make",
        env={"UVICORN_ROOT_PATH": "/api", "WEB_CONCURRENCY": "2"},
    )
    forwarded = {"X-Forwarded-For": "192.0.2.1, 192.0.2.2", "X-Forwarded-Proto": "https"}
    reply = server.get("/about", forwarded)
    about = reply.json()
    assert (about["root_path"], about["path"]) == ("/api", "/api/about")
    assert (about["scheme"], about["client"][0]) == ("https", "192.0.2.1")
    assert about["greeting"] == "grüß dich"
    assert (reply.headers["x-served-by"], reply.headers["server"]) == ("pool", None)
    server.wait_for_log('marked: 192.0.2.1:0 - "GET /api/about HTTP/1.1" 200')
    eventually(lambda: len(journal(project, "startup")) == 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--ssl-certfile", "junk"], "Cannot set up TLS"),
        (["--log-config", "junk"], "Cannot read --log-config junk"),
        (["--http", "absent:Protocol"], "Cannot load --http absent:Protocol"),
        (["--fd", "99"], "Cannot listen on --fd 99"),
    ],
)
def test_an_option_that_fails_in_use_is_named_without_a_traceback(project, arguments, message):
    project.write({"junk": "junk"})
    server = project.start("shunter", "main:app", *arguments)
    assert server.process.wait(30) == 3
    assert server.log.count(message) == 1
    assert "Traceback" not in server.log

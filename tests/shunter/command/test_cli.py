"""uvicorn's options have their meanings, with and without --reload."""

import contextlib
import json
import socket
import ssl

import httpx
import pytest
import trustme

from tests.shunter.pool_support import APP, journal, serve_pool
from tests.support import eventually, free_port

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


@pytest.fixture(params=[[], ["--reload"]], ids=["production", "reload"])
def mode(request):
    return request.param


def get_when_up(client, url):
    def reply():
        with contextlib.suppress(httpx.ConnectError):
            return client.get(url)

    return eventually(reply)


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


def test_tls_is_served_and_survives_a_plain_text_client(project, mode):
    authority = trustme.CA()
    certificate = authority.issue_cert("127.0.0.1")
    project.write(
        {
            "key.pem": certificate.private_key_pem.bytes(),
            "cert.pem": certificate.cert_chain_pems[0].bytes(),
        }
    )
    server = serve_pool(project, *mode, "--ssl-keyfile", "key.pem", "--ssl-certfile", "cert.pem")
    with pytest.raises(httpx.TransportError):
        httpx.get(server.url, trust_env=False)
    trust = ssl.create_default_context()
    authority.configure_trust(trust)
    url = f"https://127.0.0.1:{server.port}/about"
    assert httpx.get(url, verify=trust, trust_env=False, timeout=30).json()["scheme"] == "https"
    assert "Traceback" not in server.log


def test_a_unix_socket_replaces_a_stale_one_but_not_a_live_one(project, mode, monkeypatch):
    project.write({"main.py": APP, "word.py": "WORD = 'v0'"})
    monkeypatch.chdir(project.root)  # An absolute path could be too long for a socket.
    with socket.socket(socket.AF_UNIX) as stale:
        stale.bind("app.sock")
    server = project.start("shunter", "main:app", "--uds", "app.sock", *mode)
    with httpx.Client(transport=httpx.HTTPTransport(uds="app.sock"), timeout=30) as client:
        assert get_when_up(client, "http://app/word").json() == "v0"

    second = project.start("shunter", "main:app", "--uds", "app.sock", *mode)
    assert second.process.wait(30) == 3
    assert "--uds app.sock: Address already in use" in second.log
    server.stop()
    assert not (project.root / "app.sock").exists()


def test_an_inherited_socket_is_served(project, mode):
    project.write({"main.py": APP, "word.py": "WORD = 'v0'"})
    with socket.create_server(("127.0.0.1", 0)) as listener:
        descriptor, port = listener.fileno(), listener.getsockname()[1]
        arguments = ("-m", "shunter", "main:app", "--fd", descriptor, *mode)
        server = project.start("python", *arguments, port=port, pass_fds=[descriptor])
    assert server.get("/about").json()["client"][0] == "127.0.0.1"


def test_a_request_over_the_time_limit_is_cancelled_and_its_execution_completed(project, mode):
    word = """
        import shunter
        WORD = []
        shunter.executor.to_run(lambda: WORD.append("run"))
        shunter.executor.to_complete(lambda: WORD.append("complete"))
    """
    server = serve_pool(project, *mode, "--timeout-request", 0.5, word=word)
    with contextlib.closing(server.connect()) as subscription:
        subscription.request("GET", "/events")
        events = subscription.getresponse()
        assert server.get("/slow").status == 504
        project.write({"finish": ""})
        assert events.read().endswith(b"data: done\n\n")

    def only_this_request_runs():
        calls = server.get("/word").json()
        return calls.count("run") == calls.count("complete") + 1

    eventually(only_this_request_runs)
    assert "GET '/slow' was cancelled" in server.log
    assert "Traceback" not in server.log


def test_a_client_that_leaves_is_seen_as_a_disconnect(project, mode):
    server = serve_pool(project, *mode)
    with contextlib.closing(server.connect()) as connection:
        connection.request("GET", "/leave")
        eventually(lambda: journal(project, "listening"))
        assert not journal(project, "disconnect")
    eventually(lambda: journal(project, "disconnect"))


def test_run_serves_from_a_script_with_the_same_options(project, mode):
    port = free_port()
    call = f"shunter.run('__main__:app', port={port}, reload={bool(mode)}, root_path='/api')"
    script = f"{APP}\n    if __name__ == '__main__':\n        {call}"
    project.write({"serve.py": script, "word.py": "WORD = 'v0'"})
    server = project.start("python", "serve.py", port=port)
    server.wait_until_listening()
    assert server.get("/about").json()["root_path"] == "/api"
    server.stop()
    assert server.process.returncode == 0


def test_run_outside_a_main_guard_is_explained(project):
    project.write({"main.py": "import shunter\nshunter.run('main:app', port=0)"})
    server = project.start("python", "main.py")
    assert server.process.wait(30) == 3
    assert 'if __name__ == "__main__":' in server.log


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

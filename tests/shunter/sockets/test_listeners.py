"""TLS, --uds and --fd, with and without --reload."""

import contextlib
import socket
import ssl

import httpx
import pytest
import trustme

from tests.shunter.pool_support import APP, serve_pool
from tests.support import eventually


def get_when_up(client, url):
    def reply():
        with contextlib.suppress(httpx.ConnectError):
            return client.get(url)

    return eventually(reply)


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

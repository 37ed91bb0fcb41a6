"""A Redis server of our own, on loopback."""

import shutil
import socket
import subprocess

import pytest

from tests.support import eventually, free_port


@pytest.fixture
def redis_port(tmp_path):
    program = shutil.which("redis-server")
    if program is None:
        pytest.skip("Redis is not installed (Debian: apt install redis-server)")
    port = free_port()

    def is_listening():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    options = ["--bind", "127.0.0.1", "--port", str(port), "--save", "", "--dir", tmp_path]
    with subprocess.Popen([program, *options], stdout=subprocess.DEVNULL) as server:
        try:
            eventually(is_listening)
            yield port
        finally:
            server.kill()

"""Projects on disk and real servers on loopback, for tests and benchmarks."""

import contextlib
import http.client
import itertools
import json
import os
import random
import signal
import socket
import subprocess
import sys
import textwrap
import time
from dataclasses import dataclass
from pathlib import Path

import psutil

IS_LINUX = sys.platform == "linux" and not os.environ.get("NOT_LINUX")
# With this folder on PYTHONPATH, a process on Linux is held to the known rules of macOS.
MACOS_RULES = Path(__file__).with_name("not_linux")
# Below the ports that the kernel gives to clients, and apart for each of pytest's processes, so
# that nobody takes a port between our choosing it and the server's binding it.
_FIRST_PORT = 10_000 + 1000 * (int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:]) % 20)
_ports = itertools.cycle(random.sample(range(_FIRST_PORT, _FIRST_PORT + 1000), 1000))
# Unbuffered, one `print` is several writes, and another process's log could land between them.
_AS_A_USER_HAS_THEM = {"PYTHONDONTWRITEBYTECODE": "", "PYTHONUNBUFFERED": ""}


def free_port():
    for port in itertools.islice(_ports, 1000):
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
    raise OSError("no port is free")


def eventually(condition, seconds=30):
    """Wait for something that another process does, and return the condition's first true value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still not so after {seconds} s"
        time.sleep(0.01)
    return value


def is_gone(pid):
    with contextlib.suppress(psutil.NoSuchProcess):
        return psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE
    return True


@dataclass
class Reply:
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    @property
    def text(self):
        return self.body.decode()

    def json(self):
        assert self.status == 200, self.text
        return json.loads(self.body)


@dataclass
class Server:
    process: subprocess.Popen
    port: int
    log_file: Path

    @property
    def url(self):
        return f"http://127.0.0.1:{self.port}"

    @property
    def log(self):
        return self.log_file.read_text(errors="replace")

    def connect(self, timeout=30):
        return http.client.HTTPConnection("127.0.0.1", self.port, timeout=timeout)

    def request(self, method, path="/", body=None, headers=None):
        with contextlib.closing(self.connect()) as connection:
            connection.request(method, path, body, headers or {})
            response = connection.getresponse()
            return Reply(response.status, response.headers, response.read())

    def get(self, path="/", headers=None):
        return self.request("GET", path, headers=headers)

    def wait_for_log(self, text, count=1):
        eventually(lambda: self.log.count(text) >= count)

    def is_listening(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def wait_until_listening(self):
        def listening():
            assert self.process.poll() is None, f"the server ended:\n{self.log}"
            return self.is_listening()

        eventually(listening)

    def stop(self):
        self.process.terminate()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.process.wait(5)
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()


class Project:
    def __init__(self, root):
        self.root = root
        self._servers = []
        root.mkdir(parents=True, exist_ok=True)

    def write(self, files):
        """Text is dedented, bytes are written as they are, and None deletes."""
        for name, content in files.items():
            path = self.root / name
            if content is None:
                path.unlink()
                continue
            path.parent.mkdir(parents=True, exist_ok=True)
            is_text = isinstance(content, str)
            path.write_bytes(textwrap.dedent(content).encode() if is_text else content)

    def start(self, program, *arguments, port=0, env=None, **popen):
        """Start a command of this virtualenv in a process group of its own, and do not wait."""
        log_file = self.root.with_name(f"{self.root.name}-{len(self._servers)}.log")
        popen.setdefault("cwd", self.root)
        with log_file.open("wb") as log:
            process = subprocess.Popen(
                [Path(sys.executable).parent / program, *map(str, arguments)],
                env={**os.environ, **_AS_A_USER_HAS_THEM, **(env or {})},
                start_new_session=True,
                **{"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log, **popen},
            )
        self._servers.append(Server(process, port, log_file))
        return self._servers[-1]

    def serve(self, *arguments, app="main:app", program="shunter", env=None, **popen):
        port = free_port()
        server = self.start(
            *program.split(), app, "--port", port, *arguments, port=port, env=env, **popen
        )
        server.wait_until_listening()
        return server

    def close(self):
        for server in self._servers:
            server.stop()
            print(server.log)  # pytest shows this when the test has failed

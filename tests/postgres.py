"""A PostgreSQL cluster of our own, in a temporary folder and on loopback."""

import contextlib
import itertools
import os
import shutil
import signal
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import psycopg
import pytest

from tests.support import eventually, free_port

NOT_INSTALLED = "PostgreSQL is not installed (Debian: apt install postgresql)"

_numbers = itertools.count()


def find_programs():
    """The folder of initdb and postgres. Debian keeps it off the PATH."""
    found = shutil.which("initdb") or max(
        Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None
    )
    return found and Path(found).resolve().parent


@dataclass
class Database:
    port: int
    name: str = "postgres"

    def url(self, driver="psycopg"):
        return f"postgresql+{driver}://shunter@127.0.0.1:{self.port}/{self.name}"

    def run(self, sql, parameters=None):
        address = {"host": "127.0.0.1", "port": self.port, "user": "shunter", "dbname": self.name}
        with psycopg.connect(**address, autocommit=True) as connection:
            cursor = connection.execute(sql, parameters)
            return cursor.fetchall() if cursor.description else None

    def create_another(self):
        name = f"test_{next(_numbers)}"
        self.run(f"CREATE DATABASE {name}")
        return Database(self.port, name)

    def _about_clients(self, expression):
        # Asked from another database, so that our own connections are never among them.
        rows = Database(self.port).run(
            f"SELECT {expression} FROM pg_stat_activity"
            " WHERE datname = %s AND backend_type = 'client backend'",
            [self.name],
        )
        return [value for (value,) in rows]

    def connections(self):
        """The state of each connection as the server sees it, such as "idle in transaction"."""
        return self._about_clients("state")

    def break_connections(self):
        self._about_clients("pg_terminate_backend(pid)")
        eventually(lambda: not self.connections())


@contextlib.contextmanager
def cluster():
    programs, port = find_programs(), free_port()
    with tempfile.TemporaryDirectory(prefix="shunter-postgres-") as folder:
        how = {"cwd": folder, "stdin": subprocess.DEVNULL}
        if os.geteuid() == 0:  # PostgreSQL refuses to run as root
            shutil.chown(folder, "nobody")
            how["user"] = "nobody"
        initdb = [programs / "initdb", "--no-sync", "--no-locale", "--encoding=UTF8"]
        initdb += ["--auth=trust", "--username=shunter", "data"]
        subprocess.run(initdb, check=True, stdout=subprocess.DEVNULL, **how)
        command = [programs / "postgres", "-D", "data", "-h", "127.0.0.1", "-p", str(port)]
        command += ["-F", "--unix_socket_directories="]
        log_file = Path(folder, "log")
        with log_file.open("wb") as log:
            process = subprocess.Popen(command, stderr=log, **how)

        def is_ready():
            assert process.poll() is None, log_file.read_text()
            return "ready to accept connections" in log_file.read_text()

        try:
            eventually(is_ready)
            yield Database(port)
        finally:
            process.send_signal(signal.SIGQUIT)
            process.wait()


@pytest.fixture(scope="session")
def postgres_cluster():
    if not find_programs():
        pytest.skip(NOT_INSTALLED)
    with cluster() as first:
        yield first


@pytest.fixture
def postgres(postgres_cluster):
    """An empty database."""
    return postgres_cluster.create_another()

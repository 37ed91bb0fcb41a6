"""A project with a Redis of its own."""

import shutil
import subprocess

import pytest

from tests.shunter.integrations.celery.support import Jobs, answers
from tests.support import eventually, free_port


@pytest.fixture
def jobs(project, tmp_path):
    program = shutil.which("redis-server")
    if program is None:
        pytest.skip("Redis is not installed (Debian: apt install redis-server)")
    port = free_port()
    options = ["--bind", "127.0.0.1", "--port", str(port), "--save", "", "--dir", tmp_path]
    with subprocess.Popen([program, *options], stdout=subprocess.DEVNULL) as server:
        try:
            made = Jobs(project, f"redis://127.0.0.1:{port}/0")
            eventually(lambda: answers(made.store))
            # Sending would otherwise subscribe to each result, and outlive the server.
            made.client.backend.on_task_call = lambda *_: None
            made.client.backend.remove_pending_result = lambda result: result
            yield made
            made.kill_workers()
        finally:
            server.kill()

"""A project with a Redis of its own."""

import pytest

from tests.redis_server import redis_port  # noqa: F401
from tests.shunter.integrations.celery.support import Jobs, answers
from tests.support import eventually


@pytest.fixture
def jobs(project, redis_port):  # noqa: F811
    made = Jobs(project, f"redis://127.0.0.1:{redis_port}/0")
    eventually(lambda: answers(made.store))
    # Sending would otherwise subscribe to each result, and outlive the server.
    made.client.backend.on_task_call = lambda *_: None
    made.client.backend.remove_pending_result = lambda result: result
    yield made
    made.kill_workers()

import pytest

from executor import Executor
from interlock import Interlock
from tests.interlock.support import is_free


@pytest.fixture
def executor():
    """An executor with an interlock. The test must leave no execution unfinished."""
    made = Executor(Interlock())
    yield made
    assert not made._live
    assert is_free(made.interlock)


@pytest.fixture
def events(executor):
    recorded = []
    executor.to_run(lambda: recorded.append("run"))
    executor.to_complete(lambda: recorded.append("complete"))
    return recorded

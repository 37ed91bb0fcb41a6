import pytest

from interlock import Interlock
from tests.interlock.support import is_free


@pytest.fixture
def interlock():
    """An interlock, which the test must leave whole and unheld."""
    made = Interlock()
    yield made
    assert is_free(made)

import pytest

from tests.ractor_core import stress


@pytest.mark.parametrize("seed", [1, 2])
def test_random_kills_hang_nothing_and_spoil_no_message(seed):
    assert stress.run(seed, kills=40) >= 40

import pytest


@pytest.fixture(params=[[], ["--reload"]], ids=["production", "reload"])
def mode(request):
    """The flags that choose each of the two servers."""
    return request.param

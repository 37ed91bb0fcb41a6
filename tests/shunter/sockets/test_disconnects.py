"""What the app sees of a client that leaves, with and without --reload."""

import contextlib

from tests.shunter.pool_support import journal, serve_pool
from tests.support import eventually


def test_a_client_that_leaves_is_seen_as_a_disconnect(project, mode):
    server = serve_pool(project, *mode)
    with contextlib.closing(server.connect()) as connection:
        connection.request("GET", "/leave")
        eventually(lambda: journal(project, "listening"))
        assert not journal(project, "disconnect")
    eventually(lambda: journal(project, "disconnect"))

"""--timeout-request, with and without --reload."""

import contextlib

from tests.shunter.pool_support import serve_pool
from tests.support import eventually


def test_a_request_over_the_time_limit_is_cancelled_and_its_execution_completed(project, mode):
    word = """
        import shunter
        WORD = []
        shunter.executor.to_run(lambda: WORD.append("run"))
        shunter.executor.to_complete(lambda: WORD.append("complete"))
    """
    server = serve_pool(project, *mode, "--timeout-request", 0.5, word=word)
    with contextlib.closing(server.connect()) as subscription:
        subscription.request("GET", "/events")
        events = subscription.getresponse()
        assert server.get("/slow").status == 504
        project.write({"finish": ""})
        assert events.read().endswith(b"data: done\n\n")

    def only_this_request_runs():
        calls = server.get("/word").json()
        return calls.count("run") == calls.count("complete") + 1

    eventually(only_this_request_runs)
    assert "GET '/slow' was cancelled" in server.log
    assert "Traceback" not in server.log

"""With --reload, each request is logged once, and where the app can see it."""

import contextlib
import re

from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from tests.shunter.reload_app import serve, word

ABOVE = """
import logging
def keep(record):
    return "/page" not in record.getMessage()
logging.getLogger("uvicorn.access").addFilter(keep)
"""


def test_the_worker_logs_what_the_app_answers_and_the_main_process_the_rest(project):
    server = serve(project, above=ABOVE)
    statuses = [server.get(it).status for it in ("/page", "/fail?a=%22", "/debug/locks", "/crash")]
    assert statuses == [200, 500, 200, 500]
    project.write(word("v1", "misspelt\n"))
    assert server.get("/state").status == 500
    server.stop()
    lines = re.findall(r'127.0.0.1:\d+ - "GET (\S+) HTTP/1.1" (\d+)', server.log)
    assert lines == [
        ("/", "200"),
        ("/fail?a=%22", "500"),
        ("/debug/locks", "200"),
        ("/crash", "500"),
        ("/state", "500"),
    ]


def test_a_filter_runs_in_the_context_of_the_request(project):
    main = """
        import contextvars, logging
        REQUEST = contextvars.ContextVar("request")
        access = logging.getLogger("uvicorn.access")
        access.addFilter(lambda _: print("id", REQUEST.get(), flush=True))

        async def app(scope, receive, send):
            REQUEST.set(scope["path"])
            await send({"type": "http.response.start", "status": 204})
            await send({"type": "http.response.body"})
    """
    project.write({"main.py": main})
    server = project.serve("--reload")
    assert server.get("/17").status == 204
    assert "id /17" in server.log


def test_a_websockets_handshake_is_logged_once_and_by_the_worker(project):
    above = "import logging\n"
    above += (
        "logging.getLogger('uvicorn.error').addFilter(lambda it: 'hide' not in it.getMessage())\n"
    )
    server = serve(project, above=above)
    for path in ("socket?hide", "socket", "nothing"):
        with contextlib.suppress(InvalidStatus), connect(f"ws://127.0.0.1:{server.port}/{path}"):
            pass
    assert re.findall('"WebSocket (.*)', server.log) == ['/socket" [accepted]', '/nothing" 403']

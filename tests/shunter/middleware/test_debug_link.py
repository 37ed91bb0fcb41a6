"""With --reload on an address other than loopback, a link in the log admits a browser."""

import re

from playwright.sync_api import expect

from tests.shunter.integrations.django.support import SITE
from tests.support import eventually, free_port

MAIN = """
    import word

    async def app(scope, receive, send):
        if scope["type"] == "http":
            if scope["path"] == "/late":
                import late
            seen = scope["query_string"], dict(scope["headers"]).get(b"cookie")
            await send({"type": "http.response.start", "status": 200})
            await send({"type": "http.response.body", "body": f"app {seen}".encode()})
"""
BROKEN = "KEY = 'secret'\n1 / 0"
FILES = {"main.py": MAIN, "word.py": "", "late.py": BROKEN}
OUTSIDE = {"Host": "box.example:8001"}


def link_of(server):
    return eventually(lambda: re.search(r"http://localhost:\d+(/\S+\?token=(\w+))", server.log))


def follow(server):
    """Open the link from outside, and return the headers of that client's later requests."""
    server.get()  # so that there is a worker to report on
    reply = server.get(link_of(server)[1], OUTSIDE)
    assert "generation 1" in reply.text
    return OUTSIDE | {"Cookie": reply.headers["set-cookie"].partition(";")[0]}


def test_the_link_admits_its_client_alone_and_shows_in_no_request(project):
    project.write(FILES)
    server = project.serve("--reload", "--host", "0.0.0.0", "--debug-token", "mine")
    token, admitted = link_of(server)[2], follow(server)
    assert admitted["Cookie"].startswith("shunter-debug-8001=")
    for headers, is_let_in in [
        (admitted, True),
        (admitted | {"Origin": "http://box.example:8001"}, True),
        (OUTSIDE | {"Authorization": "Bearer mine"}, True),
        ({}, True),
        (OUTSIDE, False),
        (admitted | {"Origin": "http://box.example:3000"}, False),
        (admitted | {"Origin": "null"}, False),
        (OUTSIDE | {"Cookie": "shunter-debug-8001=é"}, False),
    ]:
        assert ("generation" in server.get("/debug/locks", headers).text) is is_let_in
        assert ("secret" in server.get("/late", headers).text) is is_let_in
    assert server.get("/debug/locks", OUTSIDE).text == "app (b'', None)"
    server.wait_for_log("needs the link above")
    refused = server.get("/debug/locks?token=mine", OUTSIDE)
    assert (refused.status, "makes a new link" in refused.text) == (403, True)

    cookies = {"Cookie": f"a=1; {admitted['Cookie']}; shunter-debug-9=x; b=2"}
    reply = server.get(f"/last?token=apps&token={token}&c", OUTSIDE | cookies)
    assert reply.text == "app (b'token=apps&c', b'a=1; b=2')"
    server.wait_for_log("/last?token=apps&c")
    assert (server.log.count(token), server.log.count("mine")) == (1, 0)


def test_a_server_on_loopback_logs_no_token(project):
    project.write(FILES)
    server = project.serve("--reload")
    server.wait_for_log(f"{server.url}/debug/locks\n")
    assert "token" not in server.log


def test_runserver_logs_the_link(project):
    project.write(SITE)
    port = free_port()
    server = project.start("python", "manage.py", "runserver", f"0:{port}", port=port)
    server.wait_until_listening()
    assert server.get("/version").text == "one"
    admitted = follow(server)
    project.write({"yard/views.py": BROKEN})
    assert "secret" in server.get("/version", admitted).text
    assert "secret" not in server.get("/version", OUTSIDE).text
    assert server.log.count(link_of(server)[2]) == 1


def test_a_browser_is_admitted_to_each_server_until_that_restarts(project, page):
    project.write(FILES | {"word.py": BROKEN})
    flags = "--reload", "--host", "0.0.0.0"
    first, second = project.serve(*flags), project.serve(*flags)
    page.set_extra_http_headers({"Via": "bridge"})  # so that it is no local client

    def front_page(server):
        page.goto(f"http://localhost:{server.port}/")
        return page.locator("main").inner_text()

    def admit(server):
        assert "open the link with a token" in front_page(server)
        page.goto(link_of(server)[0])
        assert page.url == f"http://localhost:{server.port}/debug/locks"
        expect(page.locator("main > .summary")).to_be_visible()
        assert "secret" in front_page(server)
        assert page.evaluate("document.cookie") == ""

    admit(first)
    admit(second)
    assert "secret" in front_page(first)
    page.goto("about:blank")  # or the open error page would refresh itself under the test
    first.stop()
    again = project.start("shunter", "main:app", "--port", first.port, *flags, port=first.port)
    again.wait_until_listening()
    admit(again)
    assert len(page.context.cookies()) == 2

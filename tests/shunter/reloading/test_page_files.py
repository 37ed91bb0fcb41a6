"""With --refresh, open pages follow the files that the app reads anew, with no reload."""

import re

import pytest
from playwright.sync_api import expect

from tests.support import free_port

expect.set_options(timeout=30_000)

STARLETTE = """
    import itertools, subprocess
    from pathlib import Path
    from starlette.applications import Starlette
    from starlette.responses import HTMLResponse, PlainTextResponse
    from starlette.routing import Mount, Route
    from starlette.staticfiles import StaticFiles

    counter = itertools.count(1)

    def writing(request):
        Path("static/written.txt").write_text(str(next(counter)))
        return HTMLResponse(Path("static/written.txt").read_text())

    def commanding(request):
        subprocess.run(f"echo {next(counter)} > made.txt", shell=True)
        return HTMLResponse(Path("made.txt").read_text())

    app = Starlette(routes=[
        Route("/count", lambda request: PlainTextResponse(str(next(counter)))),
        Route("/writing", writing),
        Route("/commanding", commanding),
        Mount("/static", StaticFiles(directory="static")),
    ])
"""
CACHED_FOR_LONG = """
    from starlette.middleware.base import BaseHTTPMiddleware

    async def cache_for_long(request, call_next):
        response = await call_next(request)
        response.headers["cache-control"] = "max-age=9999"
        return response

    app.add_middleware(BaseHTTPMiddleware, dispatch=cache_for_long)
"""
DJANGO = {
    "manage.py": """
        import os, sys
        from django.core.management import execute_from_command_line
        os.environ["DJANGO_SETTINGS_MODULE"] = "settings"
        execute_from_command_line(sys.argv)
    """,
    "settings.py": """
        SECRET_KEY, DEBUG, ROOT_URLCONF = "key", True, "urls"
        INSTALLED_APPS = ["shunter", "django.contrib.staticfiles"]
        STATIC_URL, STATICFILES_DIRS = "/static/", ["static"]
    """,
    "urls.py": """
        import itertools
        from django.http import HttpResponse
        from django.urls import path
        counter = itertools.count(1)
        urlpatterns = [path("count", lambda request: HttpResponse(str(next(counter))))]
    """,
    "site_wsgi.py": """
        import os
        from django.contrib.staticfiles.handlers import StaticFilesHandler
        from django.core.wsgi import get_wsgi_application
        os.environ["DJANGO_SETTINGS_MODULE"] = "settings"
        app = StaticFilesHandler(get_wsgi_application())
    """,
}
PAGE = """<!doctype html>
    <link rel="stylesheet" href="my site.css?v=1"><link rel="stylesheet" href="later.css">
    <style>@import "inline.css";</style>
    <h1>one</h1><h2>two</h2><h3>three</h3><input><img src="dot.svg"><p style="height: 5000px"></p>
    <script src="page.js"></script>
"""
SHEET = '@import "parts/part.css?v=2"; h1 {{ color: {} }}'
IMAGE = '<svg xmlns="http://www.w3.org/2000/svg" width="{}" height="1"/>'
FILES = {
    "main.py": STARLETTE,
    "dev.py": "import shunter\napp = shunter.ReloadingApp('main:app', refresh=True)",
    "static/page.html": PAGE,
    "static/other.html": '<link rel="stylesheet" href="my site.css"><h1>other</h1><input>',
    "static/my site.css": SHEET.format("red"),
    "static/parts/part.css": "",
    "static/inline.css": "",
    "static/page.js": "document.title = 'first'",
    "static/dot.svg": IMAGE.format(1),
}


def serve(project, kind="starlette"):
    project.write(FILES | DJANGO)
    if kind == "starlette":
        return project.serve("--reload", "--refresh")
    if kind == "ReloadingApp":
        return project.serve(app="dev:app", program="uvicorn")
    if kind == "wsgi":
        return project.serve("--reload", "--refresh", "--interface=wsgi", app="site_wsgi:app")
    port = free_port()
    command = "python", "manage.py", "runserver", port
    server = project.start(*command, port=port, env={"SHUNTER_REFRESH": "1"})
    server.wait_until_listening()
    return server


def save_color(project, page, name, text, selector, number):
    color = f"rgb({number}, 0, 0)"
    project.write({f"static/{name}": text.format(color)})
    expect(page.locator(selector)).to_have_css("color", color)


@pytest.mark.parametrize("kind", ["starlette", "runserver", "wsgi", "ReloadingApp"])
def test_a_style_sheet_is_swapped_and_the_page_and_the_app_stay(project, page, kind):
    server = serve(project, kind)
    assert server.get("/count").text == "1"
    page.goto(f"{server.url}/static/page.html")
    page.fill("input", "half a thou")
    page.evaluate("scrollTo(0, 700)")
    for number in range(1, 5):  # within one second, which If-Modified-Since cannot tell apart
        save_color(project, page, "my site.css", SHEET, "h1", number)
    save_color(project, page, "parts/part.css", "h2 {{ color: {} }}", "h2", 5)
    save_color(project, page, "inline.css", "h3 {{ color: {} }}", "h3", 6)
    if kind == "starlette":  # a sheet that was missing when the page asked for it
        save_color(project, page, "later.css", "p {{ color: {} }}", "p", 7)
    expect(page.locator("link, style")).to_have_count(3)
    assert (page.input_value("input"), page.evaluate("scrollY")) == ("half a thou", 700)
    assert server.get("/count").text == "2"
    assert "Reloaded" not in server.log


def test_other_files_refresh_only_the_pages_that_use_them(project, page):
    server = serve(project)
    assert server.get("/count").text == "1"
    other = page.context.browser.new_page()
    other.goto(f"{server.url}/static/other.html")
    other.fill("input", "half a thou")
    page.goto(f"{server.url}/static/page.html")
    project.write({"static/page.js": "document.title = 'second'"})
    expect(page).to_have_title("second")
    project.write({"static/dot.svg": IMAGE.format(9)})
    expect(page.locator("img")).to_have_js_property("naturalWidth", 9)
    project.write({"static/page.html": PAGE.replace("one", "saved")})
    expect(page.locator("h1")).to_have_text("saved")
    save_color(project, page, "my site.css", SHEET, "h1", 1)
    expect(other.locator("h1")).to_have_css("color", "rgb(1, 0, 0)")
    assert other.input_value("input") == "half a thou"
    assert server.get("/count").text == "2"


def test_a_sheet_that_an_earlier_server_left_in_the_cache_is_followed(project, page):
    project.write(FILES | {"main.py": STARLETTE + CACHED_FOR_LONG})
    # The answer for an empty file would be complete before the server had opened it.
    project.write({"static/parts/part.css": "h2 { margin: 0 }"})
    earlier = project.serve("--reload")
    page.goto(f"{earlier.url}/static/other.html")
    assert earlier.get("/static/page.js").headers["cache-control"] == "max-age=9999"
    earlier.stop()
    flags = "--reload", "--refresh", "--port", earlier.port
    server = project.start("shunter", "main:app", *flags, port=earlier.port)
    server.wait_until_listening()
    with page.expect_request_finished(lambda it: it.resource_type == "fetch" and "part" in it.url):
        page.goto(f"{server.url}/static/page.html")
    save_color(project, page, "parts/part.css", "h2 {{ color: {} }}", "h2", 1)


@pytest.mark.parametrize(("path", "refreshes"), [("/writing", 0), ("/commanding", 2)])
def test_a_page_that_writes_what_it_reads_does_not_refresh_for_ever(project, path, refreshes):
    server = serve(project)

    def load(path):
        """Return the URL with which the page's script asks for changes."""
        text = server.get(path, {"Accept": "text/html"}).text
        return re.search(r'/__shunter__/[^"]*', text)[0].replace(".js", "")

    load(path)
    load("/static/other.html")
    for number in range(refreshes + 2):
        question = load(path)
        project.write({"static/other.html": str(number)})  # so that there is always an answer
        assert server.get(question).status == 200
        changed = server.request("POST", question, path).json()["changed"]
        assert (path in changed) == (number < refreshes)


def test_a_page_is_not_told_the_paths_of_other_visitors(project, page):
    server = serve(project)
    project.write({"static/private-link.html": "one"})
    assert server.get("/static/private-link.html", {"Accept": "text/html"}).status == 200
    answers = []
    page.on("response", lambda it: "/refresh?" in it.url and answers.append(it))
    page.goto(f"{server.url}/static/other.html")
    project.write({"static/private-link.html": "two"})
    save_color(project, page, "my site.css", SHEET, "h1", 1)
    told = {path for it in answers[:] if it.status == 200 for path in it.json()["changed"]}
    assert told == {"/static/my site.css"}
    first = answers[0].url.removeprefix(server.url)
    assert server.get(first).json()["changed"] == []
    assert server.request("POST", first, b"\xff\n/static\n").json()["changed"] == []

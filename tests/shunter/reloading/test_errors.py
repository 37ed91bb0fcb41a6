"""What a broken save shows, and how pages refresh."""

import pytest

from tests.shunter.cold_start import MAIN as BARE_MAIN
from tests.shunter.reload_app import MAIN, serve, word
from tests.support import eventually

BROKEN = {
    "syntax": ("WORD = (\n", "SyntaxError: '(' was never closed", "word.py, line 1"),
    "exception": ("A = 1\nWORD = {}['key']\n", "KeyError: 'key'", ">    2 | WORD = {}['key']"),
    "missing import": ("import nowhere\n", "No module named 'nowhere'", "word.py, line 1"),
    "exit": ("raise SystemExit(4)\n", "sys.exit(4)", "word.py, line 1"),
    "encoding": (b"WORD = '\xff'\n", "SyntaxError", "word.py, line 1"),
    "UTF-16": ("WORD = 1".encode("utf-16"), "saved as UTF-16", "word.py, line 1"),
    "null byte": (b"WORD = 1\0\n", "null bytes", "word.py"),
    "crash": ("import os\nos._exit(7)\n", "The worker ended as it loaded", "7"),
    "failing startup": ("", "AttributeError", "main.py, line"),
}


@pytest.mark.parametrize("kind", BROKEN)
def test_a_broken_save_is_shown_until_a_good_one(project, kind):
    source, *expected = BROKEN[kind]
    server = serve(project)
    project.write({"word.py": source or "pass"})
    for _ in range(2):
        reply = server.get()
        assert (reply.status, reply.headers.get_content_type()) == (500, "text/plain")
        assert all(text in reply.text for text in expected), reply.text
        assert not any(ours in reply.text for ours in ("importlib", "reloader/", "shunter/_"))
    assert server.log.count("The application did not load after the change to word.py.") == 1
    assert "Reloaded" not in server.log
    project.write(word("v1"))
    assert server.get().text == "v1"
    assert "thread" not in server.log.rpartition("Reloaded")[2]


def test_a_broken_first_start_recovers(project):
    project.write({"word.py": "WORD = ("})
    server = project.serve("--reload", "--workers", "2")
    assert 'Could not import module "main"' in server.get().text
    assert server.log.count("Could not import module") == 1
    project.write({"main.py": MAIN})
    assert "SyntaxError" in server.get().text
    project.write(word("v1"))
    assert server.get().text == "v1"


def test_an_import_that_never_ends_is_given_up_at_the_next_save(project):
    server = serve(project)
    project.write({"word.py": "print('spinning', flush=True)\nwhile True: pass"})
    server.wait_for_log("spinning")
    project.write(word("v1"))
    assert server.get().text == "v1"


def test_a_failure_from_outside_the_files_is_tried_again(project):
    database = project.root.with_name("database")
    project.write({"main.py": MAIN, "word.py": f"WORD = open({str(database)!r}).read()"})
    server = project.serve("--reload")
    assert "FileNotFoundError" in server.get().text
    database.write_text("up")
    eventually(lambda: server.get().text == "up")


@pytest.mark.parametrize("importer", ["import word", "pass"], ids=["at the start", "by a request"])
def test_the_error_page_goes_when_the_missing_library_is_installed(project, page, importer):
    libraries = project.root.with_name("site-packages")
    libraries.mkdir()
    logic = f"{importer}\ndef answer():\n    import word\n    return word.WORD"
    source = "print('importing word', flush=True)\nfrom absent import WORD"
    project.write({"main.py": BARE_MAIN, "logic.py": logic, "word.py": source})
    server = project.serve("--reload", env={"PYTHONPATH": str(libraries)})
    page.goto(server.url)
    assert page.inner_text("h1") == "ModuleNotFoundError"
    imports = server.log.count("importing word")
    (libraries / "other-1.0.dist-info").mkdir()
    server.wait_for_log("importing word", imports + 1)
    page.wait_for_timeout(1200)  # in which nothing is to happen
    assert server.log.count("importing word") == imports + 1
    (libraries / "absent").mkdir()
    (libraries / "absent/__init__.py").write_text("WORD = 'installed now'")
    page.wait_for_selector("text=installed now")


def test_the_error_page_shows_text_as_text_and_always_refreshes(project, page):
    server = serve(project)
    project.write({"word.py": "raise ValueError('<img src=x onerror=alert(1)>')"})
    assert page.goto(f"{server.url}/page").status == 500
    assert page.inner_text(".message") == "<img src=x onerror=alert(1)>"
    assert page.locator("img").count() == 0
    project.write(word("v1"))
    page.wait_for_selector("h1:text('v1')")
    assert page.locator("script").count() == 0


def test_refresh_makes_open_pages_follow_each_save(project, page):
    server = serve(project, "--refresh")
    page.goto(f"{server.url}/page")
    for files, heading in [
        (word("v1"), "v1"),
        ({"word.py": "WORD = ("}, "SyntaxError"),
        (word("v2"), "v2"),
    ]:
        project.write(files)
        page.wait_for_selector(f"h1:text('{heading}')")
    assert "__shunter__" not in server.log
    assert "script" not in server.get("/page").text


def test_a_broken_module_that_only_a_request_imports_is_shown(project):
    server = serve(project)
    lazy = MAIN.replace("async def home(request):", "async def home(request):\n        import late")
    project.write({"main.py": lazy, "late.py": "N = 1 / 0"})
    reply = server.get()
    assert reply.status == 500
    assert "late.py, line 1" in reply.text
    server.wait_for_log("ZeroDivisionError")
    assert "reloader/" not in server.log
    project.write({"late.py": "N = 1"})
    assert server.get().text == "v0"


def test_a_middleware_that_cannot_be_built_twice_gets_a_new_worker(project):
    main = f"""{MAIN}
    import importlib
    metrics = importlib.import_module("prometheus_client")

    def counted(app):
        return metrics.Counter("hits", "hits") and app

    app.add_middleware(counted)
    """
    project.write({"main.py": main, **word("v0")})
    server = project.serve("--reload")
    for version in ("v0", "v1", "v2"):
        assert server.get().text == version
        project.write(word(f"v{int(version[1]) + 1}"))


@pytest.mark.parametrize("importer", ["import word", "pass"], ids=["at the start", "by a request"])
def test_only_those_who_may_see_the_locks_page_see_the_source(project, importer):
    logic = f"{importer}\ndef answer():\n    import word"
    project.write({"main.py": BARE_MAIN, "logic.py": logic, "word.py": "KEY = 'secret'\n1 / 0"})
    server = project.serve("--reload", "--debug-token", "t")
    tunnel = {"Host": "shop.example", "Accept": "text/html"}
    assert "secret" in server.get().text
    assert "secret" in server.get(headers=tunnel | {"Authorization": "Bearer t"}).text
    reply = server.get(headers=tunnel)
    assert (reply.status, "secret" in reply.text, "word.py" in reply.text) == (500, False, False)
    assert "See the server&#39;s log" in reply.text
    assert "/__shunter__/refresh.js" in reply.text

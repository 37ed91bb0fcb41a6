"""Django's `autoreload_started` and `file_changed` under runserver, and django-browser-reload."""

from tests.shunter.integrations.django.support import SETTINGS, SITE, VIEWS, runserver
from tests.support import eventually

RECEIVERS = """
    from pathlib import Path
    from django.dispatch import receiver
    from django.utils.autoreload import BaseReloader, autoreload_started, file_changed

    LIVE = [Path("rules/live.txt").read_text()]

    @receiver(autoreload_started)
    def watch(sender, **_):
        assert isinstance(sender, BaseReloader)
        sender.watch_dir("rules", "**/*.txt")
        sender.extra_files.add(Path("extra.bin"))

    @receiver(file_changed)
    def changed(file_path, **_):
        print("heard of", file_path.name, flush=True)
        if file_path.name == "live.txt":
            LIVE[0] = file_path.read_text()
        if file_path.name == "fails.txt":
            raise ValueError("the receiver is broken")
        return file_path.name in ("live.txt", "quiet.txt", "words.py")
"""
STATE = """
from yard import models, words

def version(request):
    return JsonResponse([os.getpid(), models.LIVE[0], words.word()], safe=False)
"""
WORDS = "def word():\n    return 'old'"


def test_a_receiver_that_returns_true_prevents_the_restart(project):
    names = [
        "rules/live.txt",
        "rules/a/quiet.txt",
        "rules/loud.txt",
        "rules/fails.txt",
        "extra.bin",
    ]
    files = {"yard/models.py": RECEIVERS, "yard/views.py": VIEWS + STATE, "yard/words.py": WORDS}
    server = runserver(project, files=files | dict.fromkeys([*names, "rules/other.md"], "old"))
    pid = server.get("/version").json()[0]

    project.write({"rules/other.md": "new", "rules/a/quiet.txt": "new"})
    server.wait_for_log("heard of quiet.txt")
    project.write({"rules/live.txt": "new"})
    assert server.get("/version").json() == [pid, "new", "old"]
    project.write({"yard/words.py": WORDS.replace("old", "new")})
    assert server.get("/version").json() == [pid, "new", "old"]

    project.write({"yard/views.py": VIEWS.replace('"one"', '"two"') + STATE})
    assert server.get("/version").json()[1:] == ["new", "new"]
    for name in names[2:]:
        pid = server.get("/version").json()[0]
        project.write({name: "new"})
        eventually(lambda pid=pid: server.get("/version").json()[0] != pid)
    heard = [line.split()[-1] for line in server.log.splitlines() if line.startswith("heard of")]
    expected = ["quiet.txt", "live.txt", "words.py", "views.py", "loud.txt", "fails.txt"]
    assert heard == [*expected, "extra.bin"]
    assert "the receiver is broken" in server.log


def test_a_template_needs_a_restart_only_if_a_module_has_kept_it(project):
    views = f"""{VIEWS}
from django.template.loader import get_template
KEPT = get_template("icon.svg")

def version(request):
    page = get_template("page.html").render()
    return JsonResponse([os.getpid(), KEPT.render(), page], safe=False)
"""
    server = runserver(project, files={"yard/views.py": views})
    pid = server.get("/version").json()[0]
    for text in ("second page", "third page"):
        project.write({"yard/templates/page.html": text})
        assert server.get("/version").json() == [pid, "first icon", text]
    project.write({"yard/templates/icon.svg": "second icon"})
    assert server.get("/version").json()[1:] == ["second icon", "third page"]


def test_a_watched_file_that_each_load_writes_causes_no_loop(project):
    models = RECEIVERS + "\n    Path('rules/built.txt').write_text('built')\n"
    files = {"yard/models.py": models, "rules/live.txt": "", "rules/quiet.txt": ""}
    server = runserver(project, files=files)
    assert server.get("/version").text == "one"
    project.write({"rules/quiet.txt": "new"})
    server.wait_for_log("heard of quiet.txt")
    assert "built.txt" not in server.log


def test_django_browser_reload_gets_a_new_id_from_a_patch_too(project, monkeypatch):
    monkeypatch.setenv("SHUNTER_KEEP_STATE", "1")
    views = VIEWS.replace('"one"', '"one " + theirs.version_id')
    views += "from django_browser_reload import views as theirs"
    server = runserver(project, files={"yard/views.py": views})
    _, first = server.get("/version").text.split()
    project.write({"yard/views.py": views.replace('"one ', '"two ')})
    word, second = server.get("/version").text.split()
    assert (word, second == first, "patched" in server.log) == ("two", False, True)


def test_django_browser_reload_refreshes_for_code_a_template_and_a_style(project, page):
    from playwright.sync_api import expect

    settings = f"""{SETTINGS}
INSTALLED_APPS.append("django_browser_reload")
MIDDLEWARE.append("django_browser_reload.middleware.BrowserReloadMiddleware")
"""
    urls = f"""{SITE["urls.py"]}
        from django.urls import include
        from django_browser_reload import views as theirs

        def message(kind, plain=theirs.message, **fields):
            print(f"a {{kind}} was sent", flush=True)
            return plain(kind, **fields)

        theirs.message = message
        urlpatterns.append(path("__reload__/", include("django_browser_reload.urls")))
    """
    # The style sheet is put into the page, so that the browser's cache plays no part.
    views = f"""{VIEWS}
def page(request):
    style = (settings.BASE / "yard/static/yard.css").read_text()
    return render(request, "page.html", dict(word="one", style=style))
"""
    template = "<html><style>{{ style }}</style><body><p>first {{ word }}</p></body></html>"
    files = {"settings.py": settings, "urls.py": urls, "yard/views.py": views}
    server = runserver(project, files=files | {"yard/templates/page.html": template})

    def wait_until_the_page_listens():
        """Its shared worker must have connected and seen an id. A ping is sent each second."""
        page.wait_for_load_state()
        server.wait_for_log("a ping was sent", server.log.count("a ping was sent") + 2)

    page.goto(f"{server.url}/page")
    wait_until_the_page_listens()
    project.write({"yard/views.py": views.replace('word="one"', 'word="two"')})
    expect(page.locator("p")).to_have_text("first two", timeout=30_000)
    wait_until_the_page_listens()
    project.write({"yard/templates/page.html": template.replace("first", "second")})
    expect(page.locator("p")).to_have_text("second two", timeout=30_000)
    wait_until_the_page_listens()
    project.write({"yard/static/yard.css": "p { color: rgb(1, 2, 3) }"})
    expect(page.locator("p")).to_have_css("color", "rgb(1, 2, 3)", timeout=30_000)
    assert server.log.count("Reloaded") == 1

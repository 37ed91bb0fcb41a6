"""A saved template always shows, and causes a reload only if its engine would miss the save."""

import os

import pytest
from playwright.sync_api import expect

from tests.shunter.cold_start import answering, reloads, serve_logic

JINJA = """
import functools, jinja2
env = jinja2.Environment(loader=jinja2.FileSystemLoader(["mine", "theme"]))
def render(name):
    try:
        return env.get_template(name).render()
    except jinja2.TemplateNotFound:
        return "missing"
"""
MAKO = """
from mako.lookup import TemplateLookup
lookup = TemplateLookup(["mine", "theme"], filesystem_checks={})
render = lambda name: lookup.get_template(name).render()
"""
DJANGO = """
from django.conf import settings
from django.template import Context, Engine
settings.configure()
engine = Engine(dirs=["mine", "theme"], loaders={})
render = lambda name: engine.get_template(name).render(Context())
"""
OWN_LOADER = "env.loader = jinja2.FunctionLoader(lambda name: open(f'theme/{name}').read())"
INCLUDING = "{% include 'part' %}"
# How `render` is defined, the page, and whether a save of the page's part needs a reload.
CASES = {
    "an included template": (JINJA, INCLUDING, False),
    "a parent": (JINJA, "{% extends 'part' %}", False),
    "no auto_reload": (JINJA + "env.auto_reload = False", INCLUDING, True),
    "a loader that never checks": (JINJA + OWN_LOADER, INCLUDING, True),
    "held since the import": (
        JINJA + "env.globals['it'] = env.get_template('part')", "{{ it.render() }}", True,
    ),
    "cached, after the engine had it": (
        JINJA + "env.globals['cached'] = functools.cache(render)",
        "{% set _ %}{% include 'part' %}{% endset %}{{ cached('part') }}", True,
    ),
    "used by an imported template": (JINJA, "{% import 'macros' as it %}{{ it.text }}", True),
    "Mako": (MAKO.format(True), "<%include file='part'/>", False),
    "Mako without checks": (MAKO.format(False), "<%include file='part'/>", True),
    "Django": (DJANGO.format(["django.template.loaders.filesystem.Loader"]), INCLUDING, False),
    "Django's cached loader": (DJANGO.format(None), INCLUDING, True),
}  # fmt: skip


def save(project, name, text):
    """Engines compare times, and Mako only whole seconds."""
    project.write({name: text})
    later = (project.root / name).stat().st_mtime + 2
    os.utime(project.root / name, (later, later))


@pytest.mark.parametrize("case", CASES)
def test_a_save_shows(project, case):
    above, page, needs_a_reload = CASES[case]
    macros = f"{{% set text %}}{INCLUDING}{{% endset %}}"
    files = {"theme/page": page, "theme/part": "old", "theme/macros": macros}
    server = serve_logic(project, answering("str(render('page'))", above) | files)
    assert server.get().text == "'old'"
    save(project, "theme/part", "new")
    assert (server.get().text, len(reloads(server))) == ("'new'", needs_a_reload)


def test_a_new_file_needs_a_reload_only_if_it_overrides_another(project):
    server = serve_logic(project, answering("render('page')", JINJA))
    for name, text, answer, count in [
        ("theme/page", "first", "first", 0),
        ("mine/page", "second", "second", 1),
        ("mine/page", None, "first", 1),
        ("mine/page", "third", "third", 2),
    ]:
        project.write({name: text})
        assert (server.get().text, len(reloads(server))) == (repr(answer), count)


PAGES = """
import itertools
from starlette.applications import Starlette
from starlette.responses import HTMLResponse
from starlette.routing import Route
counter = itertools.count(1)
show = lambda request: HTMLResponse(f"{render(request.path_params['name'])} {next(counter)}")
app = Starlette(routes=[Route("/pages/{name}", show)])
"""


def test_an_open_page_follows_a_template_that_another_request_has_loaded(project, page):
    project.write({"main.py": JINJA + PAGES, "theme/page": INCLUDING, "theme/part": "old"})
    server = project.serve("--reload", "--refresh")
    assert server.get("/pages/part").text == "old 1"
    page.goto(f"{server.url}/pages/page")
    for count, text in enumerate(["new", "newer"], 3):
        project.write({"theme/part": text})
        expect(page.locator("body")).to_have_text(f"{text} {count}", timeout=30_000)
    assert reloads(server) == []

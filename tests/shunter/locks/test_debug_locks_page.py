"""/debug/locks in Chromium."""

import resource
from urllib.parse import quote

import pytest

from tests.shunter.locks.stuck_app import sites

# The least WCAG contrast between any visible text and what is behind it.
LEAST_CONTRAST = """() => {
  const luminance = (colour) => {
    const [r, g, b] = colour.match(/[\\d.]+/g).map((part) => {
      const value = part / 255;
      return value <= 0.04045 ? value / 12.92 : ((value + 0.055) / 1.055) ** 2.4;
    });
    return 0.2126 * r + 0.7152 * g + 0.0722 * b;
  };
  const behind = (element) => {
    const box = element.closest(".node")?.querySelector("rect");
    if (box) return getComputedStyle(box).fill;
    const colour = getComputedStyle(element).backgroundColor;
    return colour === "rgba(0, 0, 0, 0)" ? behind(element.parentElement) : colour;
  };
  const hasText = (element) =>
    [...element.childNodes].some((node) => node.nodeType === Node.TEXT_NODE && node.data.trim());
  const texts = [...document.body.querySelectorAll("*")].filter(
    (element) => hasText(element) && element.checkVisibility(),
  );
  return Math.min(...texts.map((element) => {
    const style = getComputedStyle(element);
    const pair = [element instanceof SVGElement ? style.fill : style.color, behind(element)];
    const [dark, light] = pair.map(luminance).sort((a, b) => a - b);
    return (light + 0.05) / (dark + 0.05);
  }));
}"""
FITS_THE_WINDOW = "() => document.documentElement.scrollWidth <= innerWidth"


@pytest.fixture
def site(project):
    # A thousand connections come too near the usual soft limit, here and in the server.
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(4096, hard)), hard))
    with sites(project) as start:
        yield start("reload")


def visit(page, site):
    page.goto(f"{site.server.url}/debug/locks")


def wait_for_refresh(page):
    page.evaluate("() => { document.querySelector('main').dataset.old = '' }")
    page.wait_for_selector("main:not([data-old])")


def test_the_page_goes_from_idle_to_deadlocked_by_itself_and_loads_nothing_else(page, site):
    requested, complaints = set(), []
    page.on("request", lambda request: requested.add(request.url))
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", complaints.append)
    visit(page, site)
    assert page.inner_text(".summary h2") == "Nothing is blocked"
    site.begin("/join")
    page.wait_for_selector(".node.cycle")
    assert page.title().startswith("Deadlocked")
    assert "wrap it in permit_concurrent_loads" in page.inner_text(".finding")
    waits = page.locator(".node.cycle .wait").all_text_contents()
    assert sorted(waits) == ["awaits loading", "waits in Thread.join"]
    assert page.locator(".arrow.cycle").count() == 2
    assert page.get_by_text("child.join()").last.is_visible()
    assert not page.locator(".frame:not(.app)").first.is_visible()
    assert requested == {page.url}
    assert complaints == []


def test_the_page_is_readable_in_light_and_dark_and_on_a_phone(page, site):
    site.begin("/join")
    site.worker_with_status("deadlocked")
    visit(page, site)
    backgrounds = set()
    for scheme in ("light", "dark"):
        page.emulate_media(color_scheme=scheme)
        backgrounds.add(page.evaluate("() => getComputedStyle(document.body).backgroundColor"))
        assert 4.5 <= page.evaluate(LEAST_CONTRAST) <= 21
    assert len(backgrounds) == 2
    page.set_viewport_size({"width": 375, "height": 700})
    assert page.evaluate(FITS_THE_WINDOW)


def test_a_thousand_owners_fit_on_three_screens_and_any_can_be_found(page, site):
    for number in range(1000):
        site.begin(f"/wait/order-{number}")
    site.worker_that(lambda worker: len(worker["owners"]) == 1000)
    site.begin("/join")
    site.worker_with_status("deadlocked")
    visit(page, site)
    assert "1,002 owners" in page.inner_text(".summary")
    assert page.locator(".node").count() == 3
    assert page.evaluate("() => document.documentElement.scrollHeight <= 3 * innerHeight")
    assert page.evaluate(FITS_THE_WINDOW)
    page.fill("#filter", "order-777")
    wait_for_refresh(page)
    [row] = page.locator(".owner tbody tr:visible").all_inner_texts()
    assert "GET /wait/order-777" in row


def test_a_refresh_keeps_what_the_reader_opened_and_a_lost_server_is_noticed(page, site):
    site.begin("/wait/stock")
    site.worker_that(lambda worker: worker["owners"])
    visit(page, site)
    page.click(".owner > summary")
    wait_for_refresh(page)
    assert page.get_by_text("await wait_for_stock()").is_visible()
    site.server.process.kill()
    page.wait_for_selector("#pulse.lost")
    assert page.locator(".name", has_text="GET /wait/stock").is_visible()


def test_a_path_that_looks_like_markup_stays_text(page, site):
    markup = "<img src=x onerror=alert(1)></svg></script>"
    site.begin(f"/wait/{quote(markup)}")
    site.worker_that(lambda worker: worker["owners"])
    site.begin("/join")
    site.worker_with_status("deadlocked")
    visit(page, site)
    wait_for_refresh(page)
    assert f"GET /wait/{markup}" in page.inner_text("main")
    assert page.locator("img").count() == 0

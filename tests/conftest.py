import os
import shutil
import signal
from pathlib import Path

import pytest

from tests.support import Project

if os.environ.get("NOT_LINUX"):  # Before any of our packages is imported.
    _folder = str(Path(__file__).with_name("not_linux"))
    _paths = [_folder, *filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep))]
    os.environ["PYTHONPATH"] = os.pathsep.join(dict.fromkeys(_paths))
    _file = os.path.join(_folder, "sitecustomize.py")
    exec(compile(Path(_file).read_text(), _file, "exec"), {"__file__": _file})

# A shell starts a background job with SIGINT ignored, and the tests' servers would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"no test may be skipped in CI: {report.longrepr}"
    return report


@pytest.fixture
def project(tmp_path):
    """An empty project folder. Servers started from it are stopped after the test."""
    made = Project(tmp_path.resolve() / "project")
    yield made
    made.close()


@pytest.fixture
def page():
    """A page in headless Chromium."""
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        pytest.skip("Chromium is not installed (Debian: apt install chromium)")
    from playwright.sync_api import sync_playwright

    offline = [
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--disable-quic",
        "--disable-gpu",
        "--no-first-run",
    ]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=chromium, args=offline, chromium_sandbox=os.geteuid() != 0
        )
        yield browser.new_page()
        browser.close()

import os
import shutil
import signal
import sys
from pathlib import Path

import pytest

from tests.support import IS_LINUX, MACOS_RULES, Project

if os.environ.get("NOT_LINUX"):  # Before any of our packages is imported.
    import resource

    _folder = str(MACOS_RULES)
    _paths = [_folder, *filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep))]
    os.environ["PYTHONPATH"] = os.pathsep.join(dict.fromkeys(_paths))
    _file = os.path.join(_folder, "sitecustomize.py")
    exec(compile(Path(_file).read_text(), _file, "exec"), {"__file__": _file})
    sys.path.insert(0, _folder)
    # The soft limit that a terminal has on macOS.
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))

if not IS_LINUX and os.name == "posix":
    # Threads that numpy's import starts would end the checkpoints there.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    # The temporary folder of macOS is too deep for the path of a Unix socket.
    os.environ.setdefault("PYTEST_DEBUG_TEMPROOT", "/tmp")

# A shell starts a background job with these ignored, and the tests' servers would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)
if hasattr(signal, "SIGQUIT"):
    signal.signal(signal.SIGQUIT, signal.SIG_DFL)


def pytest_configure(config):
    config.addinivalue_line("markers", "linux(reason): needs Linux, and is skipped elsewhere")


def pytest_collection_modifyitems(config, items):
    for item in [] if IS_LINUX else list(items):
        if mark := item.get_closest_marker("linux"):
            if os.environ.get("CI"):  # There a skipped test would fail.
                items.remove(item)
                config.hook.pytest_deselected(items=[item])
            else:
                item.add_marker(pytest.mark.skip(f"needs Linux: {mark.args[0]}"))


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

"""A view edit on a stock Wagtail site: from the save to the new answer, under both runservers.

python -m benchmarks.runserver [--saves 7] [--daphne]

It needs Wagtail in the virtualenv, and fails if Shunter takes more than 1/30 of Django's time.
With --daphne the site has Daphne installed, as Channels advises, and is served as an ASGI app.
"""

import argparse
import contextlib
import importlib.util
import random
import statistics
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.reload import wait_for_answer
from tests.support import Project, free_port

TARGET = 1 / 30
VIEW, PAGE = "search/views.py", "/search/"
# The page shows the query, so a default for it is an edit that can be seen in the answer.
QUERY = 'request.GET.get("query", None)'
ENTRIES = {"django": [], "shunter": ["shunter.integrations.django"]}
ASGI = "from django.core.asgi import get_asgi_application\napplication = get_asgi_application()\n"


def run(project, *command):
    job = project.start(*command)
    if job.process.wait():
        sys.exit(job.log)


def seconds_until(server, text):
    # Asking more often would slow the restart that is being timed.
    return wait_for_answer(server, PAGE, text, limit=120, pause=0.05)


def measure(project, name, saves, has_daphne):
    entries = ENTRIES[name] + ["daphne"] * has_daphne
    settings = f"from .dev import *\nINSTALLED_APPS = {entries} + INSTALLED_APPS\n"
    if has_daphne:
        settings += "ASGI_APPLICATION = 'mysite.asgi.application'\n"
        project.write({"mysite/asgi.py": ASGI})
    project.write({f"mysite/settings/with_{name}.py": settings})
    view = (project.root / VIEW).read_text()
    assert QUERY in view, "Wagtail's project template has changed"
    port = free_port()
    choice = f"--settings=mysite.settings.with_{name}"
    server = project.start("python", "manage.py", "runserver", port, choice, port=port)
    seconds_until(server, "Search")
    results = []
    for number in range(saves):
        # Django polls once a second, so the saves must not keep step with it.
        time.sleep(3 + random.random())
        mark = f"{name}{number}"
        project.write({VIEW: view.replace(QUERY, QUERY.replace("None", repr(mark)))})
        results.append(seconds_until(server, mark))
    server.stop()
    project.write({VIEW: view})
    times = [seconds * 1000 for seconds, _ in results]
    print(
        f"{name:8} median {statistics.median(times):6.0f} ms ({min(times):.0f} to"
        f" {max(times):.0f}), {sum(wrong for _, wrong in results)} stale or failed answers"
    )
    return statistics.median(times)


def main(saves, has_daphne):
    if importlib.util.find_spec("wagtail") is None:
        sys.exit("This needs Wagtail: pip install wagtail==8.0.1")
    with tempfile.TemporaryDirectory() as folder:
        project = Project(Path(folder).resolve() / "project")
        try:
            run(project, "wagtail", "start", "mysite", ".")
            run(project, "python", "manage.py", "migrate")
            medians = {name: measure(project, name, saves, has_daphne) for name in ENTRIES}
        finally:
            with contextlib.redirect_stdout(None):  # It would print the servers' logs.
                project.close()
    ratio = medians["shunter"] / medians["django"]
    print(f"shunter takes {ratio:.3f} of Django's time; the target is at most {TARGET:.3f}")
    return ratio <= TARGET


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--saves", type=int, default=7)
    parser.add_argument("--daphne", action="store_true")
    options = parser.parse_args()
    sys.exit(not main(options.saves, options.daphne))

"""The report as a page."""

import base64
import functools
import hashlib
import os
import time
from collections.abc import Iterator, Sequence

from .._judging.diagnosis import Diagnosis
from .._report import HOLDERS_NOT_KNOWN, WorkerReport
from .._words import clock, count
from . import page_parts
from .drawing import draw
from .markup import Markup, fill, joined

_MOST_FINDINGS = 5
_PAGE = """\
<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{status}Locks · Shunter</title>
<link rel="icon" href="data:,">
<noscript><meta http-equiv="refresh" content="5"></noscript>
<style>{style}</style>
</head>
<body>
<header class="top">
  <h1>Shunter <span>locks</span></h1>
  <input id="filter" type="search" placeholder="Filter by path, lock or file"
    aria-label="Filter owners">
  <span id="pulse" role="status">Live</span>
  <button id="pause" type="button">Pause</button>
  <nav><a href="?format=text">Text</a> <a href="?format=json">JSON</a></nav>
</header>
<main>
  <section class="summary">
    <h2 class="{tone}">{headline}</h2>
    <p>{workers} · {owners} · {waiting} waiting for a lock · as of {now}</p>
  </section>
  {sections}
</main>
<script>{script}</script>
</body>
</html>"""
_WORKER = """\
<section class="worker" id="w{pid}">
  <header>
    <h2>Worker {pid}</h2>
    <span class="quiet">generation {generation} · {state}</span>
    <span class="status {tone}">{status}</span>
  </header>
  {body}
</section>"""


def render_html(reports: Sequence[WorkerReport]) -> str:
    workers = [Diagnosis(report) for report in reports]
    # Workers in trouble come first; the rest keep their places from one refresh to the next.
    workers.sort(key=lambda worker: worker.rank)
    worst = workers[0] if workers and workers[0].findings else None
    owners = [owner for report in reports for owner in report.owners]
    return fill(
        _PAGE,
        status=f"{worst.status.capitalize()} · " if worst else "",
        style=_asset("page.css"),
        tone=_tone(worst),
        headline=_headline(worst, workers) if worst else "Nothing is blocked",
        workers=count(len(workers), "worker"),
        owners=count(len(owners), "owner"),
        waiting=f"{sum(owner.waits_for_a_lock for owner in owners):,}",
        now=clock(time.time()),
        sections=joined(map(_worker, workers)),
        script=_asset("page.js"),
    )


def _tone(worker: Diagnosis | None) -> str:
    return page_parts.tone(worker.findings[0]) if worker and worker.findings else "good"


def _headline(worst: Diagnosis, workers: list[Diagnosis]) -> str:
    alike = sum(worker.status == worst.status for worker in workers)
    share = f": {alike} of {len(workers)} workers" if len(workers) > 1 else ""
    return worst.status.capitalize() + share


def _worker(worker: Diagnosis) -> Markup:
    report = worker.report
    return fill(
        _WORKER,
        pid=report.pid,
        generation=report.generation,
        state=report.state,
        tone=_tone(worker),
        status=worker.status,
        body=joined(_body(worker)),
    )


def _body(worker: Diagnosis) -> Iterator[Markup]:
    report, pid = worker.report, worker.report.pid
    if not report.sees_holders:
        yield fill('<p class="empty">{}</p>', HOLDERS_NOT_KNOWN)
    for number, finding in enumerate(worker.findings[:_MOST_FINDINGS], 1):
        yield page_parts.finding(finding, f"w{pid}-f{number}")
    if rest := worker.findings[_MOST_FINDINGS:]:
        more = count(len(rest), "more finding")
        yield fill('<p class="empty">The text and JSON reports have {}.</p>', more)
    if drawing := draw(worker.groups):
        yield Markup("<h3>Who waits for whom</h3>")
        yield page_parts.graph(drawing, pid)
    if worker.groups:
        yield Markup("<h3>Owners</h3>")
        yield from (page_parts.owner(group, pid) for group in worker.groups)
    elif report.answered and not worker.findings:
        yield Markup('<p class="empty">Nobody holds or awaits anything.</p>')
    if report.ractors:
        yield Markup("<h3>Ractors</h3>")
        for number, ractor in enumerate(report.ractors, 1):
            yield page_parts.ractor(ractor, f"w{pid}-r{ractor.pid or number}")
    if report.reloads:
        yield Markup("<h3>Recent reloads</h3>")
        yield page_parts.reloads(report.reloads)


@functools.cache
def content_security_policy() -> str:
    """Lets the page use its own style and script and fetch itself again, and nothing else."""

    def digest(name: str) -> str:
        return base64.b64encode(hashlib.sha256(_asset(name).encode()).digest()).decode()

    return (
        f"default-src 'none'; style-src 'sha256-{digest('page.css')}'; "
        f"script-src 'sha256-{digest('page.js')}'; connect-src 'self'; img-src data:; "
        "base-uri 'none'; frame-ancestors 'none'"
    )


@functools.cache
def _asset(name: str) -> Markup:
    with open(os.path.join(os.path.dirname(__file__), name), encoding="utf-8") as file:
        return Markup(file.read())

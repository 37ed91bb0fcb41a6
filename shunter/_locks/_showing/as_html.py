"""The report as a page."""

import base64
import functools
import hashlib
import itertools
import os
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING

from ..._libraries import interlock_internals
from .. import _words
from .._judging.diagnosis import Diagnosis
from .._report import Stack, WorkerReport
from .drawing import draw

if TYPE_CHECKING:
    import jinja2

_TEMPLATES = os.path.join(os.path.dirname(__file__), "templates")


def render_html(reports: Sequence[WorkerReport]) -> str:
    workers = [Diagnosis(report) for report in reports]
    # Workers in trouble come first; the rest keep their places from one refresh to the next.
    workers.sort(key=lambda worker: worker.rank)
    return page_template().render(workers=workers, now=time.time())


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
def _asset(name: str) -> str:
    with open(os.path.join(_TEMPLATES, name), encoding="utf-8") as file:
        return file.read()


def _runs(stack: Stack) -> list[Stack]:
    """Split a stack where it passes between the application and libraries."""
    return [tuple(run) for _, run in itertools.groupby(stack, lambda frame: frame.is_app)]


def _packages(stack: Stack) -> list[str]:
    return list(dict.fromkeys(frame.file.partition("/")[0].removesuffix(".py") for frame in stack))


@functools.cache
@interlock_internals.collector_paused()  # else all that is made here sets off full collections
def page_template() -> "jinja2.Template":
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(_asset),
        autoescape=True,
        # Markup, which macros return, is a subclass of str and is left as it is.
        finalize=lambda value: _words.printable(value) if type(value) is str else value,
        undefined=jinja2.StrictUndefined,
        optimized=False,  # it finds nothing to fold, and is much of the time to compile
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        clock=_words.clock,
        counted=_words.count,
        duration=_words.duration,
        shorten=_words.shorten,
        some=_words.some,
        runs=_runs,
        packages=_packages,
    )
    environment.globals.update(asset=_asset, draw=draw)
    environment.get_template("parts.html")  # else the first page would compile it
    return environment.get_template("page.html")

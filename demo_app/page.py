"""The page. Its files are read as this module is imported, so saving one reloads the module."""

import os
from pathlib import Path

from jinja2 import Template
from starlette.requests import Request
from starlette.responses import HTMLResponse, Response

import shunter

from .database import TOPICS
from .deadlock import PATIENCE_SECONDS
from .greeting import HEADLINE
from .notes import LONGEST_NOTE
from .primes import PRIMES_BELOW
from .ractors import RACTORS

ASSETS = Path(__file__).with_name("assets")
HTML = (ASSETS / "page.html").read_text("utf-8")
STYLE = (ASSETS / "page.css").read_text("utf-8")
SCRIPT = (ASSETS / "page.js").read_text("utf-8")


async def show_page(request: Request) -> Response:
    html = Template(HTML, autoescape=True).render(
        headline=HEADLINE,
        worker=os.getpid(),
        generation=shunter.reloader.generation,
        topics=TOPICS,
        longest_note=LONGEST_NOTE,
        prime_limit=PRIMES_BELOW,
        ractors=RACTORS,
        deadlock_seconds=PATIENCE_SECONDS,
    )
    policy = "default-src 'self'; img-src data:"
    return HTMLResponse(html, headers={"content-security-policy": policy})


async def show_style(request: Request) -> Response:
    return Response(STYLE, media_type="text/css")


async def show_script(request: Request) -> Response:
    return Response(SCRIPT, media_type="text/javascript")

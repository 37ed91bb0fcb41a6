"""The page. Its files are read as this module is imported, so saving one reloads the module."""

import os
from pathlib import Path

from jinja2 import Environment
from starlette.requests import Request
from starlette.responses import HTMLResponse, Response

import shunter

from . import database, deadlock, greeting, notes, primes, ractors

ASSETS = Path(__file__).with_name("assets")
TEMPLATE = Environment(autoescape=True).from_string((ASSETS / "page.html").read_text("utf-8"))
STYLE = (ASSETS / "page.css").read_text("utf-8")
SCRIPT = (ASSETS / "page.js").read_text("utf-8")


async def show(request: Request) -> Response:
    html = TEMPLATE.render(
        headline=greeting.HEADLINE,
        worker=os.getpid(),
        generation=shunter.reloader.generation,
        topics=database.TOPICS,
        longest_note=notes.LONGEST,
        prime_limit=primes.LIMIT,
        ractors=ractors.COUNT,
        deadlock_seconds=deadlock.SECONDS,
    )
    policy = "default-src 'self'; img-src data:"
    return HTMLResponse(html, headers={"content-security-policy": policy})


async def style(request: Request) -> Response:
    return Response(STYLE, media_type="text/css")


async def script(request: Request) -> Response:
    return Response(SCRIPT, media_type="text/javascript")

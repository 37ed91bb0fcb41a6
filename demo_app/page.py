"""The page. Its files are read for each request, so saving one needs no reload."""

import os
from pathlib import Path

from jinja2 import Template
from starlette.requests import Request
from starlette.responses import FileResponse, HTMLResponse, Response

import shunter

from .database import TOPICS
from .deadlock import TIMEOUT_SECONDS
from .greeting import headline
from .notes import LONGEST_NOTE
from .primes import PRIMES_BELOW
from .ractors import RACTORS

ASSETS = Path(__file__).with_name("assets")


async def show_page(request: Request) -> Response:
    html = Template((ASSETS / "page.html").read_text("utf-8"), autoescape=True).render(
        headline=headline(),
        worker=os.getpid(),
        generation=shunter.reloader.generation,
        topics=TOPICS,
        longest_note=LONGEST_NOTE,
        prime_limit=PRIMES_BELOW,
        ractors=RACTORS,
        deadlock_seconds=TIMEOUT_SECONDS,
    )
    policy = "default-src 'self'; img-src data:"
    return HTMLResponse(html, headers={"content-security-policy": policy})


async def show_style(request: Request) -> Response:
    return FileResponse(ASSETS / "page.css")


async def show_script(request: Request) -> Response:
    return FileResponse(ASSETS / "page.js")
